"""A `Call` is run once, and each of its sites becomes a `Site`."""
