"""What a model does without noise: its cycles, its R0, and all its equilibria together."""
