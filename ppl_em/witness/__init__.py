"""The fit is compared with the user's function, as stock NumPyro runs it."""
