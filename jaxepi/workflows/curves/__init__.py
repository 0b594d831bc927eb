"""What only the figures of a threshold need."""
