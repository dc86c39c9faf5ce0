"""Groups: rows that belong to a unit, and share its hidden values."""
