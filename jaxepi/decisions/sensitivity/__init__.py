"""How much of the variance of a result each uncertain value accounts for."""
