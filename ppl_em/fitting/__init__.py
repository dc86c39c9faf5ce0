"""Starts are made, iterated, compared and mended, and become one verified `Solution`."""
