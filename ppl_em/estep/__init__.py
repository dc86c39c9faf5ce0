"""The E-step: parameters become statistics."""
