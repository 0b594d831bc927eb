"""Predictions from a fit, and the checks and scores that judge them."""
