"""What a user gets back: the `Fit`, and its export to ArviZ."""
