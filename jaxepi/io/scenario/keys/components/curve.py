"""The keys of `[curve.NAME]`."""

from typing import Literal

from jaxepi.io.scenario.forms import Formula, Listing, Moments
from jaxepi.io.scenario.keys.base import Table


class Curve(Table):
    """A function of time through `values`, which stand `at` given times or `every` so often."""

    kind: Literal["steps", "linear", "spline"]
    at: Moments | None = None
    every: Formula | None = None
    values: Listing
    period: Formula | None = None
