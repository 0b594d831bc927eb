"""The value of one parameter, or of one σ, at which stability changes.

The search is along the log of a factor on the present value, which is called the position below.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import ComputationError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import epsilon
from jaxepi.numerics.loops import Progress
from jaxepi.presenting import Described
from jaxepi.runtime.journal import Store
from jaxepi.stability.criteria.base import AbstractCriterion

from .margin_function import Evaluation, MarginFunction, verdicts_differ
from .single_noise import without_other_noise

# Fifteen steps of this ratio reach a factor of a thousand. The first four are taken both ways
# before any others, so that a near change is found before a far one.
_RATIO = 1.6
_NEAR_STEPS = range(1, 5)
_FAR_STEPS = range(5, 16)

_EDGE_BISECTIONS = 8
"""These locate the value at which the state ceases to exist to 0.2%."""
_BRACKET_SLACK = 0.05
"""The ends of the bracket were judged roughly, so Newton's method starts from a wider one."""
_LONGEST_LAST_STEP = 0.05
"""However noisy the margin, a longer Newton step is checked by another evaluation."""
_NUDGE = 1e-3
"""Moves the search off a position at which the margin does not exist."""
_MAX_NEWTON_STEPS = 60
"""Enough for bisection alone to reach full precision."""
_SHARE_OF_BRACKETING = 0.06
_SHARE_OF_NEWTON = 0.35

_MarginAlong = Callable[[float, bool], Evaluation]
"""The margin at a position, rough or not."""


@dataclass(frozen=True, repr=False)
class CriticalValue(Described):
    """The value of a parameter at which stability changes, or the reason why none was found.

    Attributes:
        name: the parameter.
        value: shaped as the parameter is, or `None`.
        standard_error: of `value`.
        stable_below: whether smaller values are the stable ones.
        reason: why there is no value.
    """

    name: str
    value: np.ndarray | None
    standard_error: np.ndarray | None
    stable_below: bool | None
    reason: str | None = None


class _Bracket(NamedTuple):
    low: float
    high: float
    rising: bool


def critical_value(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    name: str,
    initial: Initial | None = None,
    *,
    alone: bool = False,
    key: PRNGKeyArray | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> CriticalValue:
    """The nearest value of `name` at which the model, with its noise, is on the edge of stability.

    The search runs from a thousandth of the present value to a thousand times it. A vector or a
    matrix keeps its proportions.

    Args:
        model: the model, with its noise.
        criterion: the notion of stability, such as `MeanSquare()`.
        name: such as `"recovery"` or `"noise.sigma.I[0]"`.
        initial: the initial state, where `noise_threshold` needs one.
        alone: first switch off each σ, and each flow's own noise, that `name` does not set.
        key: for criteria that are simulated.
        progress: called with the share of the work done.
        checkpoint: a mapping that records simulated rounds. Pass it again to resume.

    Returns:
        The value, or the reason why there is none.

    Example:
        ```python
        jaxepi.critical_value(settled, jaxepi.MeanSquare(), "noise.sigma.I").value
        ```
    """
    function = MarginFunction(model, criterion, initial, [name], key, checkpoint)
    base = function.start if function.start.any() else np.ones_like(function.start)
    if alone:
        function.problem = without_other_noise(function.problem, name)

    done = 0.0

    def along(position: float, rough: bool) -> Evaluation:
        nonlocal done
        found = function.margin(base * np.exp(position), rough=rough)
        # How many margins it will take is not known, so each brings a share of what is left.
        done += (1 - done) * (_SHARE_OF_BRACKETING if rough else _SHARE_OF_NEWTON)
        if progress:
            progress(done)
        return found._replace(gradient=found.gradient @ base * np.exp(position))

    present = along(0.0, True)
    bracket = _find_bracket(along, present)
    found = bracket and _root(along, bracket)
    if progress:
        progress(1.0)
    if bracket is None or found is None:
        return CriticalValue(
            name, value=None, standard_error=None, stable_below=None, reason=_why_none(present)
        )
    position, error = found
    value = function.chosen.split(base * np.exp(position))[name]
    return CriticalValue(
        name,
        value=value,
        standard_error=np.abs(value) * error,
        stable_below=bracket.rising == (base.sum() > 0),
    )


def _find_bracket(along: _MarginAlong, present: Evaluation) -> _Bracket | None:
    """Walk outwards, first the way the gradient points, to the first change of sign."""
    likely = -1 if present.value * present.gradient > 0 else 1
    legs = [(way, steps) for steps in (_NEAR_STEPS, _FAR_STEPS) for way in (likely, -likely)]
    reached = {1: (0.0, present.value), -1: (0.0, present.value)}
    for way, steps in legs:
        for step in steps:
            inner, inner_margin = reached[way]
            outer = way * step * np.log(_RATIO)
            margin = along(outer, True).value
            reached[way] = (outer, margin)
            if np.isfinite(inner_margin) and np.isnan(margin):
                # The state ends in this step, and stability can change just before it does.
                outer, margin = _approach_edge(along, inner, outer, inner_margin)
            if verdicts_differ(margin, inner_margin):
                rising = bool((margin >= 0) == (way > 0))
                return _Bracket(low=min(inner, outer), high=max(inner, outer), rising=rising)
    return None


def _approach_edge(
    along: _MarginAlong, defined: float, undefined: float, known_margin: float
) -> tuple[float, float]:
    """Bisect towards where the margin ends, and return a position with its margin.

    That margin has the other sign than `known_margin` if any on the way had.
    """
    for _ in range(_EDGE_BISECTIONS):
        middle = (defined + undefined) / 2
        margin = along(middle, True).value
        if verdicts_differ(margin, known_margin):
            return middle, margin
        if np.isnan(margin):
            undefined = middle
        else:
            defined = middle
    return defined, known_margin


def _why_none(present: Evaluation) -> str:
    if np.isnan(present.value):
        return "The criterion does not apply at the present value, and changed verdict at no other."
    verdict = "stable" if present.value < 0 else "unstable"
    return (
        f"The state is {verdict} wherever it exists, from a thousandth to a thousand times this"
        " value."
    )


def _root(along: _MarginAlong, bracket: _Bracket) -> tuple[float, float]:
    """The position of the root and its standard error, by safeguarded Newton steps.

    Optimistix and SciPy take every value as exact. This margin may be noisy or missing, so only a
    significant sign narrows the bracket, and the steps end once they are within the noise.
    """
    position = (bracket.low + bracket.high) / 2
    low = bracket.low - _BRACKET_SLACK
    high = bracket.high + _BRACKET_SLACK
    for _ in range(_MAX_NEWTON_STEPS):
        margin, error, gradient = along(position, False)
        if np.isnan(margin):
            position = (position + (low + high) / 2) / 2 + _NUDGE
            continue
        slope = float(gradient)
        move = -margin / slope if slope else np.inf
        noise = min(3 * error / abs(slope or 1), _LONGEST_LAST_STEP)
        if abs(move) < max(epsilon() ** 0.6, noise):
            return position + move, error / abs(slope) + move**2
        if abs(margin) > 2 * error:
            if (margin < 0) == bracket.rising:
                low = position
            else:
                high = position
        position = position + move if low < position + move < high else (low + high) / 2
    raise ComputationError(
        "the search for a critical value did not converge. Loosen the tolerance."
    )
