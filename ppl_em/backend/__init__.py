"""JAX, threads, memory and files. Nothing here knows any statistics."""
