"""`[[observe]]`: how the data arise from the model."""

from collections.abc import Iterator, Sequence

import equinox as eqx

from jaxepi.calibration.observations.base import LogNormal, NegativeBinomial, Normal, Poisson
from jaxepi.calibration.observations.binomial import BetaBinomial, Binomial
from jaxepi.calibration.observations.rounded import RoundedNormal
from jaxepi.errors import located, note
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.document import require_keys
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Axes, Dependence, Quantity, Role
from jaxepi.io.scenario.keys.columns import Observe, group_index
from jaxepi.io.tables.grids import folded

from .components.delay import KernelEntry

_DISTRIBUTIONS = {
    "poisson": (Poisson, ()),
    "negative-binomial": (NegativeBinomial, ("size",)),
    "binomial": (Binomial, ("trials",)),
    "beta-binomial": (BetaBinomial, ("trials", "size")),
    "normal": (Normal, ("sd",)),
    "rounded-normal": (RoundedNormal, ("sd",)),
    "log-normal": (LogNormal, ("sd",)),
}
"""Each with the keys of its parameters beyond the mean."""


class ObserveEntry(Entry[Observe]):
    @property
    def _delay(self) -> KernelEntry | None:
        return self.table.delay and KernelEntry(self.place, "delay", self.table.delay)

    def quantities(self) -> Iterator[Quantity]:
        if self.table.mean is not None:
            yield Quantity(f"{self.place}.mean", str(self.table.mean), may_use=Dependence.TOTALS)
        yield from self.stated("trials", "size", "sd", may_use=Dependence.TOTALS)
        yield from self.stated("weekday", axes=Axes.ITEMS, role=Role.RATIOS)
        if self._delay:
            yield from self._delay.quantities()

    def check(self, outline: Outline) -> None:
        if self._delay:
            self._delay.check(outline)

    def load(self, files: Files, clock: Clock) -> eqx.Module | None:
        return self._delay and self._delay.load(files, clock)

    def build(self, draft: Draft) -> None:
        if not draft.observed:
            return
        table = self.table
        require_keys(table, self.place, "a fit", ("mean", "distribution"))
        kind = str(table.distribution)
        distribution, spread = _DISTRIBUTIONS[kind]
        choice = f"a fit with the {kind} distribution"
        require_keys(table, self.place, choice, spread, ["trials", "size", "sd"])
        group = self._group_index(draft.labels)
        delay = self._delay and self._delay.kernel(draft, draft.loaded[self.place])
        with located(self.place):
            observation = distribution(
                draft.resolver.function(f"{self.place}.mean"),
                *(draft.resolver.formula(f"{self.place}.{key}") for key in spread),
                column=draft.series[len(draft.observations)],
                group=group,
                delay=delay,
                weekday=draft.resolver.optional(f"{self.place}.weekday"),
                # Reading the file has already warned of regular gaps.
                gaps=table.gaps or "missing",
            )
        draft.observations.append(observation)

    def _group_index(self, labels: Sequence[str]) -> int | None:
        group = self.table.group
        if group is None:
            return None
        index = group_index(group, labels, self.place)
        if index > 0 and folded(group) != folded(labels[index]):
            note(
                f"{self.place}.group counts from 0, so {index} is '{labels[index]}'. A label is"
                " clearer."
            )
        return index
