"""How a model's state turns into data."""
