"""`[covariates]`: measured series that expressions can use."""

from .base import Timed


class Covariates(Timed):
    """A table whose columns become names, interpolated linearly."""
