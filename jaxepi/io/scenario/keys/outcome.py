"""The keys of `[[outcome]]`."""

from typing import Literal

from jaxepi.io.scenario.forms import Moment

from .base import Table


class Outcome(Table):
    """One number per path."""

    kind: Literal["peak-size", "peak-time", "final-size", "fade-out", "exceeds", "extinction-time"]
    name: str | None = None
    of: str | None = None
    level: float | None = None
    by: Moment | None = None
    flows: list[str] | None = None
