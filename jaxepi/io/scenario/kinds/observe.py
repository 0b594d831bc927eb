"""`[[observe]]`: how the data arise from the model."""

from collections.abc import Iterator, Sequence

import equinox as eqx

from jaxepi.calibration.observations.base import LogNormal, NegativeBinomial, Normal, Poisson
from jaxepi.calibration.observations.binomial import BetaBinomial, Binomial
from jaxepi.calibration.observations.rounded import RoundedNormal
from jaxepi.errors import located, note, unknown
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.document import require_keys
from jaxepi.io.scenario.draft import Draft
from jaxepi.io.scenario.entries import Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Axes, Dependence, Quantity, Role
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.keys.columns import Observe
from jaxepi.io.tables.grids import folded

from .components.kernel import KernelEntry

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

    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        table = self.table
        mean = None if table.mean is None else str(table.mean)
        formulas = {"mean": mean, "trials": table.trials, "size": table.size, "sd": table.sd}
        for key, given in formulas.items():
            if given is not None:
                yield Quantity(f"{self.place}.{key}", given, may_use=Dependence.TOTALS)
        if table.weekday is not None:
            key = f"{self.place}.weekday"
            yield Quantity(key, table.weekday, axes=Axes.ITEMS, role=Role.RATIOS)
        if self._delay:
            yield from self._delay.quantities(clock)

    def check(self, outline: Outline) -> None:
        if self._delay:
            self._delay.check(outline)

    def load(self, files: Files, clock: Clock) -> eqx.Module | None:
        return self._delay and self._delay.load(files, clock)

    def settle(self, resolver: Resolver) -> Constants:
        return self._delay.settle(resolver) if self._delay else {}

    def build(self, draft: Draft) -> None:
        if not draft.fitted:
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
        names = [folded(label) for label in labels]
        if folded(group) in names:
            return names.index(folded(group))
        if not (isinstance(group, int) and 0 <= group < len(labels)):
            raise unknown(f"group in {self.place}:", group, labels)
        if group > 0:
            note(
                f"{self.place}.group counts from 0, so {group} is '{labels[group]}'. A label is"
                " clearer."
            )
        return group
