"""A model and its arguments become a typed description. The only reader of traces and jaxprs."""
