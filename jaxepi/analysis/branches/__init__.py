"""Equilibria along one value, by continuation, and the points at which they bifurcate."""
