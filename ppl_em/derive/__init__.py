"""A `Program` becomes a `Derivation`: the statistics to collect, and the update of each site."""
