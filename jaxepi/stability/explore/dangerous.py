"""The most dangerous noise: the shortest vector of intensities that reaches a threshold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.loops import Progress, stage
from jaxepi.presenting import Described
from jaxepi.runtime.journal import Store
from jaxepi.stability.criteria.base import AbstractCriterion

from .margin_function import Entries, MarginFunction

_MOST_TRIED_ALONE = 12
"""A trial costs a search, so only the intensities that lower the threshold most are tried."""
_ADMIXTURE = 0.2
"""An intensity of zero has no gradient, so a start on one intensity gets some of the others."""

# A simulated threshold costs a whole search for each step, and is too noisy to reward many.
_EXACT_STEPS = 120
_SIMULATED_STEPS = 15

# The first steps turn the direction by about 6°, and the last by far less than the tolerance.
_FIRST_RATE = 0.1
_LAST_RATE_SHARE = 0.002


@dataclass(frozen=True, repr=False)
class DangerousNoise(Described):
    """The least noise that reaches the threshold, or the reason why there is none.

    Attributes:
        sigma: name → intensities, which lie on the threshold.
        norm: their Euclidean length.
        standard_error: of `norm`.
        reason: why the others are `None`.
    """

    sigma: dict[str, np.ndarray] | None
    norm: float | None
    standard_error: float | None
    reason: str | None = None


class _Candidate(NamedTuple):
    """A direction of unit length, and its threshold, which is NaN if it has none."""

    threshold: float
    direction: Entries


def most_dangerous_noise(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    initial: Initial | None = None,
    *,
    names: Sequence[str] | None = None,
    key: PRNGKeyArray | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> DangerousNoise:
    """Minimise the threshold over directions of unit length, with Adam.

    The problem can have several minima, so single intensities are tried too, and Adam starts
    both from the best of those and from equal noise everywhere.

    Args:
        model: the model, with its noise.
        criterion: the notion of stability, such as `MeanSquare()`.
        initial: the initial state, where `noise_threshold` needs one.
        names: the intensities. By default, every σ of the model's noise modules. They should
            make up all the noise: any other is scaled along with them.
        key: for criteria that are simulated.
        progress: called with the share of the work done.
        checkpoint: a mapping that records simulated rounds. Pass it again to resume.

    Returns:
        The intensities, or the reason why there are none.

    Example:
        ```python
        jaxepi.most_dangerous_noise(settled, jaxepi.MeanSquare()).sigma
        ```
    """
    problem = as_problem(model, initial, varied=names or ())
    names = problem.noise_names() if names is None else names
    if not names:
        raise InputError("the model has no sigma to vary. Name the parameters that set its noise.")
    function = MarginFunction(problem, criterion, None, names, key, checkpoint)
    size = len(function.start)
    even = np.full(size, size**-0.5)
    candidates = _single_intensities(function, even)
    if size > 1:
        steps = _EXACT_STEPS if criterion.exact else _SIMULATED_STEPS
        near_best = _lowest(candidates).direction + _ADMIXTURE * even
        candidates.append(_descend(function, even, steps, stage(progress, 0, 0.5)))
        candidates.append(_descend(function, near_best, steps, stage(progress, 0.5, 1)))
    direction = _lowest(candidates).direction
    found = function.threshold(direction)
    if np.isnan(found.value):
        reason = "No direction of the noise has a threshold."
        return DangerousNoise(sigma=None, norm=None, standard_error=None, reason=reason)
    return DangerousNoise(
        sigma=function.chosen.split(found.value * direction),
        norm=found.value,
        standard_error=found.error,
    )


def _single_intensities(function: MarginFunction, even: Entries) -> list[_Candidate]:
    gradient = np.nan_to_num(function.threshold(even, rough=True).gradient)
    directions = np.eye(len(even))[np.argsort(gradient)[:_MOST_TRIED_ALONE]]
    return [_Candidate(function.threshold(each, rough=True).value, each) for each in directions]


def _lowest(candidates: list[_Candidate]) -> _Candidate:
    return min(candidates, key=lambda each: np.inf if np.isnan(each.threshold) else each.threshold)


def _descend(
    function: MarginFunction, start: Entries, steps: int, progress: Progress | None
) -> _Candidate:
    """Adam on the log of the threshold, over the non-negative part of the unit sphere."""
    rates = optax.cosine_decay_schedule(_FIRST_RATE, steps, alpha=_LAST_RATE_SHARE)
    # With so few steps, the usual momentum would carry the direction past the minimum.
    adam = optax.adam(rates, b1=0.6, b2=0.99)
    state = adam.init(floats(start))
    direction = start / np.linalg.norm(start)
    last = _Candidate(np.nan, direction)
    for step in range(steps):
        found = function.threshold(direction, rough=True)
        if not found.finite:
            break
        last = _Candidate(found.value, direction)
        # The threshold's length does not depend on that of the direction, so only turning counts.
        turning = found.gradient / found.value + direction
        update, state = adam.update(floats(turning), state)
        direction = np.maximum(direction + np.asarray(update), 0)
        direction /= np.linalg.norm(direction)
        if progress:
            progress((step + 1) / steps)
    return last
