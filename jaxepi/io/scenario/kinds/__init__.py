"""One file for each kind of table in a scenario."""
