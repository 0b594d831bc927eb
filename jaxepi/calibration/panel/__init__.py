"""Many units that share a model: their joint fit, and its uncertainty."""
