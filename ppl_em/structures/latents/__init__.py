"""Continuous latents, which are integrated out unit by unit."""
