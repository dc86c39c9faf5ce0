"""The M-step: statistics become parameters."""
