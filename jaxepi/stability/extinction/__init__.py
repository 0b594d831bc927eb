"""The growth exponent of a few infected, by a formula or from paths."""
