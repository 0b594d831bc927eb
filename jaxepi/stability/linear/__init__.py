"""A model and its noise, linearised near one state."""
