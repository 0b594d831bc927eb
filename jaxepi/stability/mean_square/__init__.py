"""The exact mean-square margin and threshold."""
