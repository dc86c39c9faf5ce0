"""The E-step and the M-step, and how they are derived from a `Program`."""
