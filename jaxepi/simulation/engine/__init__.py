"""The one loop over time, and the step of one path."""
