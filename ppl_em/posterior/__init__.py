"""What stands for the posterior: its draws, and their labels."""
