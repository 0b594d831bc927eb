"""The units of a panel on one unconstrained scale, and which of their values are tied."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.likelihood import AbstractLikelihood
from jaxepi.calibration.fitting import prepare
from jaxepi.calibration.posterior.priors import PriorLike
from jaxepi.calibration.unknowns import Unknowns
from jaxepi.errors import ComputationError, InputError
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import floats, replaced

from .log import UnitLog
from .mixed import Ties


class Unit(NamedTuple):
    problem: AbstractProblem
    data: Data


class Layout(NamedTuple):
    """The units that can be fitted, each with its data laid out.

    Attributes:
        shared, pooled: those of the estimated values.
    """

    units: dict[str, Unit]
    schedules: list[Schedule]
    unknowns: Unknowns
    ties: Ties
    shared: Selection
    pooled: Selection

    def places(self, chosen: Selection) -> list[int]:
        """Where the entries that are `chosen` lie in a unit's point."""
        values = next(iter(self.units.values())).problem.values
        return [self.unknowns.space.labels.index(label) for label in chosen.labels(values)]


def lay_out(
    units: Mapping[str, Unit],
    likelihood: AbstractLikelihood,
    estimate: Sequence[str],
    tied: tuple[Sequence[str], Sequence[str]],
    bounds: Mapping[str, Sequence[float]] | None,
    priors: Mapping[str, PriorLike] | None,
    log: UnitLog,
) -> Layout:
    """Make every check that needs nothing solved. `tied` has the shared and the pooled names."""
    prepared: dict[str, tuple[Unknowns, Schedule]] = {}
    for name, (problem, data) in units.items():
        with log.of(name):
            if np.isnan(list(data.series.values())).all():
                raise ComputationError("every one of its values is missing.")
            prepared[name] = prepare(problem, data, likelihood, estimate, bounds, priors)
    if not prepared:
        raise InputError("no unit of the panel has a value. Check the rows chosen.")
    (first, (unknowns, _)), *_ = prepared.items()
    spaces = [each.space for each, _ in prepared.values()]
    for name, space in zip(prepared, spaces, strict=True):
        if space.labels != spaces[0].labels:
            raise InputError(
                f"the estimated values have other shapes in unit '{name}' than in '{first}'. Give"
                " all the units the same groups, or estimate single entries."
            )
    space = replaced(
        spaces[0],
        low=floats(np.min([each.low for each in spaces], axis=0)),
        high=floats(np.max([each.high for each in spaces], axis=0)),
        unit=floats(np.mean([each.unit for each in spaces], axis=0)),
    )
    # With nothing to estimate, the likelihood is only evaluated, and the ties do not matter.
    names = tied if space.labels else ((), ())
    shared, pooled, ties = _tied(units[first].problem, space.labels, *names)
    if any(ties.pooled) and len(prepared) < 2:
        raise InputError("pooled values need two units or more. Add units, or remove pooled.")
    return Layout(
        units={name: units[name] for name in prepared},
        schedules=[schedule for _, schedule in prepared.values()],
        unknowns=unknowns._replace(space=space),
        ties=ties,
        shared=shared,
        pooled=pooled,
    )


def _tied(
    problem: AbstractProblem, labels: Sequence[str], shared: Sequence[str], pooled: Sequence[str]
) -> tuple[Selection, Selection, Ties]:
    selections = []
    marks = []
    for key, names in (("shared", shared), ("pooled", pooled)):
        chosen = Selection(problem.expanded(names), problem.values)
        own = chosen.labels(problem.values)
        if stray := [label for label in own if label not in labels]:
            raise InputError(
                f"{stray[0]} is {key}, but is not estimated. Add it to estimate, or take it out of"
                f" {key}."
            )
        selections.append(chosen)
        marks.append(tuple(label in own for label in labels))
    ties = Ties(*marks)
    if (both := ties.is_shared & ties.is_pooled).any():
        raise InputError(
            f"{labels[int(both.argmax())]} is both shared and pooled. List it as shared for one"
            " value in all units, or as pooled for values that vary about a common mean."
        )
    return selections[0], selections[1], ties
