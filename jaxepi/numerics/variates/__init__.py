"""Random variates as pure functions of counters, and the distributions that text can name."""
