"""`[define]`: names for expressions."""

from collections.abc import Iterator

from ..clock import Clock
from ..entries import Entry
from ..forms import Formula
from ..quantities import Dependence, Name, Quantity


class DefinitionEntry(Entry[Formula]):
    def names(self) -> Iterator[Name]:
        yield Name(
            self.name, "a definition", changes_with=None, source=self.place, fills_family=True
        )

    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        # A definition may use anything. What it uses is checked wherever it is used in turn.
        yield Quantity(self.place, str(self.table), may_use=Dependence.TOTALS)
