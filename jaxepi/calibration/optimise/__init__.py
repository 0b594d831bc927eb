"""Finding the maximum of a likelihood, and its shape there."""
