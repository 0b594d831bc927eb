"""The ways in which a model is moved between two stops."""
