"""Independent rows, each with assignments of its own or with none."""
