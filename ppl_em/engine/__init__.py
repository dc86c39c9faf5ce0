"""A `Derivation` is run: the pass over the rows, the updates, the starts and the one loop."""
