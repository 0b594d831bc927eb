"""Growth exponents from simulated paths."""
