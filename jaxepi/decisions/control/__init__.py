"""The plan that minimises an outcome within bounds and limits."""
