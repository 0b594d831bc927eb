"""One file for each kind of table that is part of the model, with the code that builds it."""
