"""Array programs as graphs, which can be cut to one row. The only reader of the fit's jaxprs."""
