"""The sites of a trace become a `Program`."""
