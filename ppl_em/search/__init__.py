"""Many starts become one verified `Solution`."""
