"""Posteriors of a hierarchy, found with its effects integrated out all together."""
