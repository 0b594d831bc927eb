"""Facts about a function that are read off JAX's trace of it, rather than sampled."""
