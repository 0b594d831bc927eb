"""What a fit estimates: the chosen values, with their bounds and their priors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection, split_name

from .data.series import Data
from .optimise.penalty import Ratios, estimated_ratios
from .optimise.space import Space
from .posterior.priors import AbstractPrior, PriorLike, parse_priors
from .posterior.supports import support_for

Setting = TypeVar("Setting")

_TIME_MARGIN = 0.05
"""A time may pass the ends of the data by this share of their span, so that it can start on one."""


class Unknowns(NamedTuple):
    """The entries that are estimated, on their unconstrained scale.

    Attributes:
        priors: one for each entry, or `None`.
        ratios: the entries that count only in proportion to each other.
    """

    space: Space
    priors: tuple[AbstractPrior | None, ...]
    ratios: Ratios


def unknowns_of(
    problem: AbstractProblem,
    data: Data,
    estimate: Sequence[str],
    bounds: Mapping[str, Sequence[float]] | None,
    priors: Mapping[str, PriorLike] | None,
) -> Unknowns:
    """Check these arguments of `fit` against each other, and lay them out."""
    names = problem.expanded(estimate)
    problem.require_variable(names)
    limits = _of_estimated(_time_bounds(problem, data) | dict(bounds or {}), names, problem)
    laws = _of_estimated(parse_priors(priors or {}), names, problem)
    by_entry = Selection(names, problem.values).spread(laws, None, "the priors")
    supports = {
        name: prior.support if name in limits else support_for(problem, name, prior)
        for name, prior in laws.items()
    }
    space = Space(names, problem.values, limits, supports, _weights(problem, estimate))
    ratios = estimated_ratios(problem.ratio_names(), space, problem.values)
    return Unknowns(space, tuple(by_entry), ratios)


def _weights(problem: AbstractProblem, estimate: Sequence[str]) -> list[str]:
    """The weights of Equinox's layers, and any subtree with an array of both signs: a network."""
    weights = problem.weight_names()
    for name in estimate:
        inside = problem.within(name)
        arrays = [np.asarray(problem.values[each]) for each in inside if each != name]
        if any(x.size > 1 and x.min() < 0 < x.max() for x in arrays):
            weights = [*weights, *inside]
    return weights


def _time_bounds(problem: AbstractProblem, data: Data) -> dict[str, Sequence[float]]:
    """Times stay near the data. Steps in their logarithm would be too long after a late start."""
    margin = _TIME_MARGIN * (data.times[-1] - data.start)
    bounds: dict[str, Sequence[float]] = {}
    for name in problem.time_names():
        times = np.append(problem.values[name], [data.start, data.times[-1]])
        bounds[name] = times.min() - margin, times.max() + margin
    return bounds


def _of_estimated(
    settings: Mapping[str, Setting], estimate: Sequence[str], problem: AbstractProblem
) -> dict[str, Setting]:
    """`settings`, less those of values that exist but are held fixed in this fit.

    A setting for a subtree holds for each value in it.
    """
    estimated = {whole for whole, _, _ in Selection(estimate, problem.values).parts}
    fixed = set(problem.values) - estimated
    each = {entry: value for name, value in settings.items() for entry in problem.within(name)}
    return {name: value for name, value in each.items() if split_name(name)[0] not in fixed}
