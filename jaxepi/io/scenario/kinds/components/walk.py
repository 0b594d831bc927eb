"""`[walk.NAME]`: a geometric random walk that is stepped like a compartment."""

from collections.abc import Iterator

from jaxepi.io.scenario.entries import Draft, Entry
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity
from jaxepi.io.scenario.keys.components import Walk
from jaxepi.numerics.arrays import require_nonnegative


class WalkEntry(Entry[Walk]):
    def names(self) -> Iterator[Name]:
        yield Name(self.name, "a walk", changes_with=Dependence.STATE, fills_family=True)

    def quantities(self) -> Iterator[Quantity]:
        yield from self.stated("initial", may_use=Dependence.TIME)
        yield from self.stated("sd")

    def build(self, draft: Draft) -> None:
        sd = draft.resolver.setting(f"{self.place}.sd")
        require_nonnegative(f"{self.place}.sd", sd)
        draft.walks[self.name] = sd
        draft.initial[self.name] = draft.resolver.setting(f"{self.place}.initial")
