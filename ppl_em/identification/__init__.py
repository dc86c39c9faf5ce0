"""What the data cannot tell of the parameters: flat directions of the likelihood, and estimates at infinity."""
