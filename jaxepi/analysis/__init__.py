"""What a model does without noise, where that takes a solution over time: cycles, and R0."""
