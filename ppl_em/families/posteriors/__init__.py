"""Conjugate posteriors. `gamma` and `wishart` offer the same functions, so one update serves both."""
