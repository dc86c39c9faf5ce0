"""What a user gets back: the `Fit`, its plots, its export and its file."""
