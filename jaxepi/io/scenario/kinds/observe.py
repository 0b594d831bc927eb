"""`[[observe]]`: how the data arise from the model."""

import dataclasses
from collections.abc import Iterator, Sequence

import equinox as eqx
from jaxtyping import Array

from jaxepi.calibration.observations.base import LogNormal, NegativeBinomial, Normal, Poisson
from jaxepi.calibration.observations.binomial import BetaBinomial, Binomial
from jaxepi.calibration.observations.rounded import RoundedNormal
from jaxepi.errors import located, note
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.document import require_keys
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Quantity, Role, RunsOver
from jaxepi.io.scenario.expressions.resolver import Resolver
from jaxepi.io.scenario.expressions.scope import Bound
from jaxepi.io.scenario.forms import Group
from jaxepi.io.scenario.keys.columns import Observe, group_index, labels_by_axis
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
_ADDED = ("mean", "trials")
"""These are added up over the groups that are observed together."""


class ObserveEntry(Entry[Observe]):
    @property
    def _delay(self) -> KernelEntry | None:
        return self.table.delay and KernelEntry(self.place, "delay", self.table.delay)

    def quantities(self) -> Iterator[Quantity]:
        if self.table.mean is not None:
            yield Quantity(f"{self.place}.mean", str(self.table.mean), may_use=Dependence.TOTALS)
        yield from self.stated("trials", "size", "sd", may_use=Dependence.TOTALS)
        yield from self.stated("weekday", axes=RunsOver.ITEMS, role=Role.RATIOS)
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
        resolver = draft.resolver
        delay = self._delay and self._delay.kernel(draft, draft.loaded[self.place])
        for each in table.by_label(draft.model, self.place):
            formulas = {key: resolver.formula(f"{self.place}.{key}") for key in ("mean", *spread)}
            group = None
            if resolver.scope.vocabulary.axes or isinstance(each.group, dict):
                levels = levels_of(each.group, resolver, draft.labels, self.place)
                formulas = {key: _at(x, levels, key in _ADDED) for key, x in formulas.items()}
            elif each.group is not None:
                group = _group_index(each.group, draft.labels, self.place)
            with located(self.place):
                observation = distribution(
                    *formulas.values(),
                    column=draft.series[len(draft.observations)],
                    group=group,
                    delay=delay,
                    weekday=resolver.optional(f"{self.place}.weekday"),
                    # Reading the file has already warned of regular gaps.
                    gaps=table.gaps or "missing",
                    complete=table.complete,
                )
            draft.observations.append(observation)


def _at(formula: Array | Bound, levels: tuple[int | None, ...], adds: bool) -> Array | Bound:
    if not isinstance(formula, Bound):
        return formula
    return dataclasses.replace(formula, levels=levels, adds=adds)


def levels_of(
    group: Group | None, resolver: Resolver, labels: Sequence[str], place: str
) -> tuple[int | None, ...]:
    """For each axis, the index of the label that the key `group` chooses, or `None` for all."""
    axes = resolver.scope.vocabulary.axes
    if axes is None and not isinstance(group, dict):
        return (None if group is None else _group_index(group, labels, place),)
    known = dict(zip(axes.names, axes.labels, strict=True)) if axes else {}
    chosen = labels_by_axis(group, known, place)
    return tuple(own.index(chosen[name]) if name in chosen else None for name, own in known.items())


def _group_index(group: str | int, labels: Sequence[str], place: str) -> int:
    index = group_index(group, labels, place)
    if index > 0 and folded(group) != folded(labels[index]):
        note(f"{place}.group counts from 0, so {index} is '{labels[index]}'. A label is clearer.")
    return index
