"""The notions of stability, and the functions that find their margins and thresholds."""
