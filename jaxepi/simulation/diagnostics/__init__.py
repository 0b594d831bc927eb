"""Whether a step suits a model, and how far it biases the results."""
