"""Maximize a marginal likelihood by Newton's method, where the hidden values do not part into units."""
