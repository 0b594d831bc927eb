"""The stationary law of a random model, from time averages along long paths."""
