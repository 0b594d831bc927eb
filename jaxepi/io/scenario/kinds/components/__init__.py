"""The tables that add a component to the model."""
