"""The keys of `[covariates]`."""

from .base import SeriesFile


class Covariates(SeriesFile):
    """A table whose columns become names, interpolated linearly."""
