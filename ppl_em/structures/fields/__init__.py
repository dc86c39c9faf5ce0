"""Fields: continuous hidden values that do not part into small units, and are integrated out all together."""
