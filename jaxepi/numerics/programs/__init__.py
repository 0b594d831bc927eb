"""Compiling programs, and keeping them for later processes."""
