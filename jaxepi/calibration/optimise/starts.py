"""Climbing the likelihood from several starts."""

import dataclasses
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.structure.discontinuities import JUMP_HAS_NO_GRADIENT
from jaxepi.numerics.arrays import host_generator
from jaxepi.numerics.loops import Progress, stage

from .ascent import Ascent, ascend, polish
from .iterated import iterate_filters
from .objective import Objective
from .target import IMPOSSIBLE_ROW, Target

# Sizes are on the unconstrained scale, on which 1 is a factor of e in a rate. A particle filter
# costs far more than a solve, so it gets fewer starts and steps, and nearer ones.
_SMOOTH_STARTS = 8
_SMOOTH_SCATTER = 0.8
SMOOTH_STEPS = 100
SMOOTH_RATE = 0.15
_POLISHED = 3
_POLISH_CALLS = 6
"""BFGS takes about so many evaluations for each unknown."""
WARM_STEPS = 12
_NOISY_STARTS = 4
_NOISY_SCATTER = 0.5
FILTER_PASSES = 30
FILTER_REACH = 0.35
NOISY_STEPS = 24
NOISY_RATE = 0.04


class Search(NamedTuple):
    """How the likelihood is climbed. The fields are arguments of `fit`.

    Attributes:
        warm: the maximum for similar data, on the unconstrained scale.
    """

    starts: int | None
    steps: int | None
    optimiser: optax.GradientTransformation | None
    warm: np.ndarray | None


def starting_points(target: Target, search: Search, key: PRNGKeyArray) -> np.ndarray:
    """The values as given, with points scattered around them or with the warm start."""
    first = target.space.start(target.problem.values)
    if search.warm is not None:
        # New data can leave the earlier maximum stranded, so it is not the only start.
        return np.vstack([search.warm, first])
    noisy = target.likelihood.stochastic
    count = search.starts or (_NOISY_STARTS if noisy else _SMOOTH_STARTS)
    scatter = host_generator(key).normal(size=(count - 1, len(first)))
    return np.vstack([first, first + (_NOISY_SCATTER if noisy else _SMOOTH_SCATTER) * scatter])


def checked_at(objective: Objective, points: np.ndarray, search: Search) -> Objective:
    """`objective`, without gradients if these points show that it has none."""
    values, gradients = objective(points)
    if _crosses_jumps(objective, values, gradients):
        if not objective.stochastic:
            raise InputError(f"{JUMP_HAS_NO_GRADIENT} The particle filter needs no gradient.")
        objective = dataclasses.replace(objective, differentiable=False)
    if search.warm is None:
        _require_dependence(objective, values, gradients)
    return objective


def climb(
    objective: Objective, points: np.ndarray, search: Search, progress: Progress | None
) -> Ascent:
    """Where the `points` lead, the highest first."""
    is_warm = search.warm is not None
    if objective.stochastic:
        steps = search.steps or (WARM_STEPS if is_warm else None)
        return _noisy_ascent(objective, points, search._replace(steps=steps), progress)
    if is_warm:
        ends, heights = _polished(objective, points, progress)
        return Ascent(ends, heights[None])
    steps = search.steps or SMOOTH_STEPS
    ascent = ascend(
        objective, points, steps, SMOOTH_RATE, stage(progress, 0, 0.6), search.optimiser
    )
    best = ascent.points[np.argsort(-ascent.trace.max(axis=0))[:_POLISHED]]
    return Ascent(_polished(objective, best, stage(progress, 0.6, 1))[0], ascent.trace)


def _polished(
    objective: Objective, points: np.ndarray, progress: Progress | None
) -> tuple[np.ndarray, np.ndarray]:
    """The maxima that are nearest to `points`, and their heights, the highest first."""
    objective = objective.reporting(progress, _POLISH_CALLS * objective.batch * points.size)
    ends = sorted((polish(objective, z) for z in points), key=lambda end: -end[1])
    return np.array([z for z, _ in ends]), np.array([height for _, height in ends])


def _crosses_jumps(objective: Objective, values: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether gradients are missing because paths cross a jump in a rate at a fixed step.

    Whole counts have none in a value that is rounded, or that moves a stop.
    """
    target = objective.target
    if not (np.isfinite(values) & np.isnan(gradients).any(axis=1)).any():
        return False
    process = target.likelihood.process(target.schedule.dynamics(target.problem.setup()))
    return process is not None and (process.guarded or process.scheme.whole)


def _require_dependence(objective: Objective, values: np.ndarray, gradients: np.ndarray) -> None:
    """Refuse a value that the likelihood ignores.

    One idle entry of a vector, such as a step curve's first time, is left to the warning about
    values that the data leave open.
    """
    target = objective.target
    sound = np.isfinite(gradients).all(axis=1) & (values > IMPOSSIBLE_ROW / 2)
    felt = target.space.selection.split(np.count_nonzero(gradients[sound], axis=0))
    weights = target.problem.weight_names()
    # A layer of zeros hides the layers before it, until it has moved.
    unused = [name for name, entries in felt.items() if not entries.any() and name not in weights]
    if sound.any() and unused:
        hint = "" if target.likelihood.uses_noise else " Trajectory matching ignores the noise."
        raise InputError(
            f"the likelihood does not depend on {', '.join(unused)}.{hint} Leave it out of "
            "estimate, or choose another method."
        )


def _noisy_ascent(
    objective: Objective, points: np.ndarray, search: Search, progress: Progress | None
) -> Ascent:
    passes = search.steps or FILTER_PASSES
    warm = iterate_filters(objective, points, passes, FILTER_REACH, stage(progress, 0, 0.5))
    best = warm.points[np.argsort(-objective.mean_likelihood(warm.points, 2))[:2]]
    if not objective.differentiable:
        return Ascent(best, warm.trace)
    steps = search.steps or NOISY_STEPS
    ascent = ascend(objective, best, steps, NOISY_RATE, stage(progress, 0.5, 1), search.optimiser)
    # Gradients can mislead, so where they lead has to beat where they began.
    ends = np.vstack([ascent.points, best])
    later = np.pad(ascent.trace, ((0, 0), (0, len(points) - len(best))), constant_values=np.nan)
    return Ascent(
        ends[np.argsort(-objective.mean_likelihood(ends))], np.vstack([warm.trace, later])
    )
