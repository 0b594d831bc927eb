"""Observed series, and the intervals that a likelihood steps through."""
