"""Whatever a model has beside compartments and flows: delays, drivers, curves and events."""
