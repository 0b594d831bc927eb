"""Stepping paths through time, and ensembles of them."""
