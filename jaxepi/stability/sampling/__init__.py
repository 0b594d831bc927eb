"""Noisy samples of a margin, and what they say together."""
