"""Coordinate ascent for blends and topics, whose sums come from the nonzero counts alone."""
