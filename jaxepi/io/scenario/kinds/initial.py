"""`[initial]`: the compartments at the start."""

from collections.abc import Iterator

from ..clock import Clock
from ..draft import Draft
from ..entries import Entry, Outline
from ..forms import Setting
from ..quantities import Dependence, Quantity


class InitialEntry(Entry[Setting]):
    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        yield Quantity(self.place, self.table, may_use=Dependence.TIME)

    def check(self, outline: Outline) -> None:
        outline.require_compartment(self.name, "[initial]")

    def build(self, draft: Draft) -> None:
        draft.initial[self.name] = draft.resolver.setting(self.place)
