"""Local inference: the hidden values of some rows, given the parameters. A file for each structure."""
