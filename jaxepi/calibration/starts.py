"""Climbing the likelihood from several starts."""

import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import InputError
from ..models.switches import JUMP_HAS_NO_GRADIENT
from ..numerics.arrays import host_generator
from ..numerics.loops import Progress, stage
from .iterated import iterate_filters
from .objective import IMPOSSIBLE_ROW, Objective
from .optimisation import Ascent, ascend, polish

# Sizes are on the unconstrained scale, on which 1 is a factor of e in a rate. A particle filter
# costs far more than a solve, so it gets fewer starts and steps, and nearer ones.
_SMOOTH_STARTS = 8
_SMOOTH_SCATTER = 0.8
_SMOOTH_STEPS = 100
_SMOOTH_RATE = 0.15
_POLISHED = 3
_POLISH_CALLS = 6
"""For each unknown, about as many as BFGS takes."""
_WARM_STEPS = 12
_NOISY_STARTS = 4
_NOISY_SCATTER = 0.5
_FILTER_PASSES = 30
_FILTER_REACH = 0.35
_NOISY_STEPS = 24
_NOISY_RATE = 0.04


def best_points(
    objective: Objective,
    key: PRNGKeyArray,
    starts: int | None,
    steps: int | None,
    progress: Progress | None,
) -> Ascent:
    """Where the starts lead, the highest first."""
    target = objective.target
    noisy = objective.stochastic
    first = target.space.start(target.problem.values)
    count = starts or (_NOISY_STARTS if noisy else _SMOOTH_STARTS)
    scatter = host_generator(key).normal(size=(count - 1, len(first)))
    points = np.vstack([first, first + (_NOISY_SCATTER if noisy else _SMOOTH_SCATTER) * scatter])
    values, gradients = objective(points)
    _allow_for_jumps(objective, values, gradients)
    _require_dependence(objective, values, gradients)
    if noisy:
        return _noisy_ascent(objective, points, steps, progress)
    ascent = ascend(
        objective, points, steps or _SMOOTH_STEPS, _SMOOTH_RATE, stage(progress, 0, 0.6)
    )
    best = ascent.points[np.argsort(-ascent.trace.max(axis=0))[:_POLISHED]]
    return Ascent(_polished(objective, best, stage(progress, 0.6, 1))[0], ascent.trace)


def from_warm_start(
    objective: Objective, z: np.ndarray, steps: int | None, progress: Progress | None
) -> Ascent:
    """Where `z` leads, which is the maximum for similar data, and where the given values do.

    Those guard against an earlier maximum that new data have left stranded.
    """
    target = objective.target
    points = np.vstack([z, target.space.start(target.problem.values)])
    _allow_for_jumps(objective, *objective(points))
    if objective.stochastic:
        return _noisy_ascent(objective, points, steps or _WARM_STEPS, progress)
    ends, heights = _polished(objective, points, progress)
    return Ascent(ends, heights[None])


def _polished(
    objective: Objective, points: np.ndarray, progress: Progress | None
) -> tuple[np.ndarray, np.ndarray]:
    """The maxima that are nearest to `points`, and their heights, the highest first."""
    objective.expect(_POLISH_CALLS * objective.batch * points.size, progress)
    ends = sorted((polish(objective, z) for z in points), key=lambda end: -end[1])
    return np.array([z for z, _ in ends]), np.array([height for _, height in ends])


def _allow_for_jumps(objective: Objective, values: np.ndarray, gradients: np.ndarray) -> None:
    """Do without gradients, or else refuse, if paths cross a jump in a rate at a fixed step.

    Whole counts have none in a value that is rounded, or that moves a stop.
    """
    target = objective.target
    if not (np.isfinite(values) & np.isnan(gradients).any(axis=1)).any():
        return
    process = target.likelihood.process(target.schedule.dynamics(target.problem.setup()))
    if process is None or not (process.guarded or process.scheme.whole):
        return
    if not objective.stochastic:
        raise InputError(f"{JUMP_HAS_NO_GRADIENT} The particle filter needs no gradient.")
    objective.differentiable = False


def _require_dependence(objective: Objective, values: np.ndarray, gradients: np.ndarray) -> None:
    """Refuse a value that the likelihood ignores.

    One idle entry of a vector, such as a step curve's first time, is left to the warning about
    values that the data leave open.
    """
    target = objective.target
    sound = np.isfinite(gradients).all(axis=1) & (values > IMPOSSIBLE_ROW / 2)
    felt = target.space.selection.split(np.count_nonzero(gradients[sound], axis=0))
    unused = [name for name, entries in felt.items() if not entries.any()]
    if sound.any() and unused:
        hint = "" if target.likelihood.uses_noise else " Trajectory matching ignores the noise."
        raise InputError(
            f"the likelihood does not depend on {', '.join(unused)}.{hint} Leave it out of "
            "estimate, or choose another method."
        )


def _noisy_ascent(
    objective: Objective, points: np.ndarray, steps: int | None, progress: Progress | None
) -> Ascent:
    passes = steps or _FILTER_PASSES
    warm = iterate_filters(objective, points, passes, _FILTER_REACH, stage(progress, 0, 0.5))
    best = warm.points[np.argsort(-objective.mean_likelihood(warm.points, 2))[:2]]
    if not objective.differentiable:
        return Ascent(best, warm.trace)
    ascent = ascend(objective, best, steps or _NOISY_STEPS, _NOISY_RATE, stage(progress, 0.5, 1))
    # Gradients can mislead, so where they lead has to beat where they began.
    ends = np.vstack([ascent.points, best])
    later = np.pad(ascent.trace, ((0, 0), (0, len(points) - len(best))), constant_values=np.nan)
    return Ascent(
        ends[np.argsort(-objective.mean_likelihood(ends))], np.vstack([warm.trace, later])
    )
