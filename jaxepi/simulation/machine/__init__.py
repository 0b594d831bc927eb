"""What the machine, a container or a scheduler gives this process, and setting JAX up for it."""
