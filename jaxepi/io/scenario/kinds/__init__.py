"""The code that checks and builds each kind of table that is part of the model."""
