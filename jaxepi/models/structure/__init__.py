"""What can be told of a model's rates before anything is solved."""
