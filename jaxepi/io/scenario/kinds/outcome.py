"""`[[outcome]]`: numbers that sum up each path."""

from collections.abc import Iterator
from typing import Literal

from ..clock import Clock
from ..entries import Entry
from ..forms import Moment
from ..quantities import Dependence, Quantity
from .base import Table


class Outcome(Table):
    """One number per path."""

    kind: Literal["peak-size", "peak-time", "final-size", "fade-out", "exceeds"]
    name: str | None = None
    of: str | None = None
    level: float | None = None
    by: Moment | None = None
    flows: list[str] | None = None


class OutcomeEntry(Entry[Outcome]):
    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        if self.table.of is not None:
            yield Quantity(f"{self.place}.of", self.table.of, may_use=Dependence.STATE)
