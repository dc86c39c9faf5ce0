"""What stands for the posterior: a mode, a variational fit or chains, with its draws and their labels."""
