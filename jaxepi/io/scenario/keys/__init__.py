"""The keys of each table, and the reading of `[data]`. Nothing here imports JAX."""
