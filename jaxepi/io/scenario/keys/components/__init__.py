"""The keys of the tables that add a component to the model."""
