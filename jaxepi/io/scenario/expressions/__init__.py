"""The expressions of a scenario: their syntax, their names and their values."""
