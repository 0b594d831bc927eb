"""Random numbers that are pure functions of a key, a path and a step."""
