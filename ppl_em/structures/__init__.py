"""The kinds of hidden structure that a table can have."""
