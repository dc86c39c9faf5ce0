"""The sites become a `Program`: priors, and tables of rows."""
