"""From the rows of a table to series over time."""
