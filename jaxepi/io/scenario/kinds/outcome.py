"""`[[outcome]]`: numbers that sum up each path."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxepi.errors import InputError, located, require_known
from jaxepi.io.scenario.clock import Clock, moment
from jaxepi.io.scenario.entries import Entry, Outline
from jaxepi.io.scenario.expressions.parser import parse
from jaxepi.io.scenario.expressions.quantities import Dependence, Quantity
from jaxepi.io.scenario.expressions.resolver import Resolver
from jaxepi.io.scenario.expressions.scope import Bound
from jaxepi.io.scenario.keys.commands import Outcome
from jaxepi.models.selection import listed
from jaxepi.simulation.ensemble import outcomes, totals

from .observe import levels_of

_KEYS = {
    "peak-size": ("of",),
    "peak-time": ("of",),
    "final-size": ("flows",),
    "fade-out": ("of", "level", "by"),
    "exceeds": ("of", "level"),
    "extinction-time": ("of", "level"),
    "total": ("of", "by_group"),
    "integral": ("of", "by_group"),
}
"""Each kind, with the keys that it reads."""


class OutcomeEntry(Entry[Outcome]):
    def check(self, outline: Outline) -> None:
        kind = self.table.kind
        # Ignoring such a key would give another number than was asked for, under the same name.
        for key in ("of", "level", "by", "flows", "by_group"):
            if getattr(self.table, key) is not None and key not in _KEYS[kind]:
                raise InputError(
                    f"{self.place}.{key} is not a key of the outcome {kind}, which takes"
                    f" {' and '.join(_KEYS[kind])}. Remove it, or choose another kind."
                )
        if kind == "total" and self.table.of is None:
            raise InputError(
                f'{self.place}.of is missing. Give it, as in "0.01 * total(infection)".'
            )
        if self.table.by_group and self.table.group is not None:
            raise InputError(f"{self.place} has both group and by_group. Remove one.")

    def quantities(self) -> Iterator[Quantity]:
        reach = Dependence.TOTALS if self.table.kind == "total" else Dependence.STATE
        return self.stated("of", may_use=reach)


def stated_outcomes(
    tables: Sequence[Outcome],
    resolver: Resolver,
    clock: Clock,
    infected: Sequence[str],
    labels: Sequence[str],
) -> dict[str, outcomes.AbstractOutcome]:
    """The outcomes that the `tables` state, at the `resolver`'s values and on the `clock`.

    The model has these `infected` compartments, and these `labels` for its groups.
    """
    found: dict[str, outcomes.AbstractOutcome] = {}
    for at, table in enumerate(tables):
        of = None if table.of is None else resolver.function(f"outcome.{at}.of")
        groups = None
        if table.group is not None or resolver.scope.vocabulary.axes:
            levels = levels_of(table.group, resolver, labels, f"outcome.{at}")
            if of is not None or (infected and table.group is not None):
                expression = of.expression if of else parse(" + ".join(infected))
                of = Bound(resolver.scope, expression, levels, adds=True)
            if table.group is not None:
                every = np.arange(len(labels)).reshape(resolver.scope.vocabulary.shape)
                groups = tuple(
                    every[*(slice(None) if x is None else x for x in levels)].ravel().tolist()
                )
        if of is not None and table.by_group:
            of = _by_level(of, table.by_group, f"outcome.{at}")
        name = table.name or table.kind.replace("-", "_")
        with located(f"outcome.{at}"):
            if name in found:
                raise InputError(f"two outcomes are called '{name}'. Give each a name.")
            if table.kind == "exceeds" and table.level is None:
                raise InputError("level is missing, and exceeds needs it. Add it.")
            by = np.inf if table.by is None else clock.time(moment(table.by, "by"), "by")
        if table.kind in ("total", "integral"):
            kind = totals.AtEnd if table.kind == "total" else totals.Integral
            # An expression has been added up over the other axes already.
            found[name] = kind(of, by_group=bool(table.by_group) if of else table.by_group or False)  # pyright: ignore[reportArgumentType]
            continue
        found[name] = {
            "peak-size": outcomes.PeakSize(of),
            "peak-time": outcomes.PeakTime(of),
            "final-size": outcomes.FinalSize(tuple(table.flows or ()) or None, groups=groups),
            "fade-out": outcomes.FadeOut(of, level=table.level or 0, by=by),
            "exceeds": outcomes.Exceeds(of, level=table.level or 0),
            "extinction-time": outcomes.ExtinctionTime(of, level=table.level or 0),
        }[table.kind]
    return found


def _by_level(of: Bound, by_group: bool | str | list[str], place: str) -> Bound:
    """`of` with one value for each group, or for each level of the axes that `by_group` names."""
    axes = of.scope.vocabulary.axes
    names = axes.names if axes else ()
    kept = tuple(range(max(len(names), 1)))
    if not isinstance(by_group, bool):
        require_known(f"axis in {place}.by_group:", listed(by_group), names)
        kept = tuple(at for at, name in enumerate(names) if name in listed(by_group))
    return dataclasses.replace(of, levels=(None,) * max(len(names), 1), adds=True, kept=kept)
