"""`[initial]`: the compartments at the start."""

from collections.abc import Iterator

from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.draft import Draft
from jaxepi.io.scenario.entries import Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Quantity
from jaxepi.io.scenario.forms import Setting


class InitialEntry(Entry[Setting]):
    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        yield Quantity(self.place, self.table, may_use=Dependence.TIME)

    def check(self, outline: Outline) -> None:
        outline.require_compartment(self.name, "[initial]")

    def build(self, draft: Draft) -> None:
        draft.initial[self.name] = draft.resolver.setting(self.place)
