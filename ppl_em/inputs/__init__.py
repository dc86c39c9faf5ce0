"""The user's arrays and frames become a `Call`."""
