"""The keys of `[covariates]`."""

from jaxepi.io.scenario.keys.base import SeriesFile


class Covariates(SeriesFile):
    """A table whose columns become names, interpolated linearly."""
