"""Whole individuals: the multinomial scheme, and Gillespie's."""
