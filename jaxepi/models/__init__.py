"""Models as flows and components, their noise, and their values by name."""
