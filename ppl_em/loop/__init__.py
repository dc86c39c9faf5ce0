"""One start is iterated to an optimum."""
