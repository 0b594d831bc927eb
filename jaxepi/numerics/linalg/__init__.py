"""Eigenvalues, Gramians and the matrix exponential, each with a sound derivative."""
