"""The figures of each result."""
