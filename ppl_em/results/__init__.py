"""What a user gets back: the `Fit`, its tables, its plots and its report."""
