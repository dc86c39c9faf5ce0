"""What is checked of a fit: its density, its sums, its components and what its data cannot tell."""
