"""Where a table's rows are, and how a function is summed or mapped over them."""
