"""The errors of a stationary law: from sampling, the burn-in and the step."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import warn_accuracy

from .averages import Statistics, TimeAverages, significant
from .runs import Run

_CLIPPED_ORDER = 0.5
"""The weak order of a solver whose paths keep meeting zero."""


def _relative(mean: np.ndarray, sd: np.ndarray, averages: TimeAverages) -> np.ndarray:
    """Errors of the means and of the sds, as the shares that the tolerance limits."""
    spread = np.where(averages.varies, averages.sd, np.inf)
    return np.array([mean / np.maximum(np.abs(averages.mean), spread), sd / spread])


def relative_sampling_error(averages: TimeAverages) -> float:
    error = averages.sampling_error()
    return float(_relative(error.mean, error.sd, averages).max())


def measure_step_bias(run: Run, key: PRNGKeyArray, tolerance: float) -> Statistics | None:
    """The size of the step's bias, from a run at twice the step or, if that fails, at half of it.

    A bias of c·hᵖ changes by (rᵖ − 1) times itself when the step h is multiplied by r.
    """
    if run.simulation.exact:
        return _combine(np.zeros_like, run.averages.estimate())
    total_time = run.count * run.sampling.horizon
    for sampling in (run.sampling.coarser(), run.sampling.finer()):
        other = type(run)(run.simulation, sampling, key, run.averages.landmarks)
        while not other.diverged and other.count * sampling.horizon < total_time:
            other.add_batch()
        if not other.diverged and not other.dies_out:
            break
    else:
        return None
    clipped = run.simulation.negative != "keep" and run.went_negative > run.count / 2
    change = abs((sampling.step / run.sampling.step) ** (_CLIPPED_ORDER if clipped else 1) - 1)
    gap = _combine(np.subtract, other.averages.estimate(), run.averages.estimate())
    noise = _combine(np.hypot, other.averages.sampling_error(), run.averages.sampling_error())
    bias = _combine(lambda each: np.abs(each) / change, gap)
    real = significant(np.array([gap.mean, gap.sd]), np.array([noise.mean, noise.sd]), other.count)
    worst = _relative(bias.mean, bias.sd, run.averages).max(where=real, initial=0)
    if worst > tolerance:
        warn_accuracy(
            f"The step biases the stationary law by about {100 * worst:.2g}%, which the errors"
            " include. Use a shorter step."
        )
    return bias


def _combine(function: Callable[..., np.ndarray], *parts: Statistics) -> Statistics:
    return Statistics(*map(function, *parts))


def whole_error(run: Run, step_bias: Statistics) -> Statistics:
    """Every part of the error, added in quadrature."""
    averages = run.averages
    parts = [averages.sampling_error(), averages.burn_in_bias(), step_bias]
    if run.sampling.cycles is not None:
        parts.append(averages.phase_bias(run.sampling.cycles))
    if run.members > 1:
        # Replacing those that die out by copies of the others biases a population's law.
        shift = averages.estimate().sd / run.members
        parts.append(_combine(np.zeros_like, step_bias)._replace(mean=shift, sd=shift))
    return _combine(lambda *each: np.sqrt(sum(x**2 for x in each)), *parts)
