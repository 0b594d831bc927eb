"""Dates and times as files spell them, and the rhythm of the rows."""
