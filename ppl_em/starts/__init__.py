"""Where a search begins: the sample of the rows, its partitions, and the starts that are fitted to them."""
