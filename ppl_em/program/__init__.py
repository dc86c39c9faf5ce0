"""A `Program` is a model on its data: priors and tables of rows, with their density and their scores."""
