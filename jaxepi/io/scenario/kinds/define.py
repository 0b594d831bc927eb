"""`[define]`: names for expressions."""

from collections.abc import Iterator

from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.entries import Entry
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity
from jaxepi.io.scenario.forms import Formula


class DefinitionEntry(Entry[Formula]):
    def names(self) -> Iterator[Name]:
        yield Name(
            self.name, "a definition", changes_with=None, source=self.place, fills_family=True
        )

    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        # A definition may use anything. What it uses is checked wherever it is used in turn.
        yield Quantity(self.place, str(self.table), may_use=Dependence.TOTALS)
