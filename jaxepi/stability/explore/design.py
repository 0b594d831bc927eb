"""The cheapest change of chosen parameters that keeps a given noise stable.

The search is over z = log(new/old), so that values stay positive and their units do not matter.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import Scalar, floats, require_nonnegative, require_positive
from jaxepi.numerics.constrained import Box, Slopes, descend, step_within_limits
from jaxepi.numerics.loops import Progress
from jaxepi.presenting import Described
from jaxepi.runtime.journal import Store
from jaxepi.stability.criteria.base import AbstractCriterion

from .margin_function import Entries, MarginFunction

# A simulated margin costs a round of paths for each step, and is too noisy to reward many.
_EXACT_STEPS = 300
_SIMULATED_STEPS = 50

_PENALTY = 10.0
"""A tenth of a unit of z beyond the boundary pushes back as hard as the cost pulls."""

# Adam's rate falls along a cosine, so its steps can add up to half of `_REACH` at least.
_REACH = 4
_LEAST_FIRST_RATE = 0.04

_WIDEST_FACTOR = 1e6
"""Stands in for a bound of zero or infinity, which has no logarithm."""
_LONGEST_NEWTON_STEP = 0.5
_OVERSHOOT = 1e-6
"""A step goes this much further in z, which puts an exact margin strictly below zero."""


@dataclass(frozen=True, repr=False)
class Design(Described):
    """Values that are stable, with their cost and margin; or the reason why there are none.

    Attributes:
        values: name → its new value.
        cost: of that change.
        margin: from fresh paths, at the noise with its headroom. It is negative where stable.
        standard_error: of `margin`.
        reason: why `values` and `cost` are `None`.
    """

    values: dict[str, np.ndarray] | None
    cost: float | None
    margin: float
    standard_error: float
    reason: str | None = None


def stabilise(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    bounds: Mapping[str, Sequence[float]],
    initial: Initial | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    cost: Callable[[dict[str, Array]], Array] | None = None,
    headroom: float = 0.02,
    key: PRNGKeyArray | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> Design:
    """Change the values in `bounds` as little as possible, so that the model is stable.

    Adam descends an augmented Lagrangian, and Newton steps then settle on the stable side of the
    boundary. The minimum is a local one.

    Args:
        model: the model, with its noise.
        criterion: the notion of stability, such as `MeanSquare()`.
        bounds: name → (low, high), around its present value, which must be above zero.
        initial: the initial state, where `noise_threshold` needs one.
        weights: name → the price w in the default cost, Σ w·log²(new/old).
        cost: another cost, as a differentiable function of name → value.
        headroom: the design is also stable with this share more noise, or less noise for a
            criterion that noise helps to meet, such as `Extinction`.
        key: for criteria that are simulated.
        progress: called with the share of the work done.
        checkpoint: a mapping that records simulated rounds. Pass it again to resume.

    Returns:
        The new values with their cost, or the reason why there are none.

    Example:
        ```python
        jaxepi.stabilise(settled, jaxepi.MeanSquare(), {"waning": (0.005, 0.5)}).values
        ```
    """
    function = MarginFunction(model, criterion, initial, list(bounds), key, checkpoint)
    start = function.start
    chosen = function.chosen
    box = _box(function, bounds)
    require_nonnegative("headroom", headroom)
    prices = np.array(chosen.spread(weights or {}, 1.0, "the weights"), dtype=float)
    require_positive("a weight", prices)
    scale = (1 + headroom) ** (-1 if criterion.noise_stabilises else 1)

    @jax.jit
    @jax.value_and_grad
    def cost_at(z: Float[Array, " entries"]) -> Scalar:
        return cost(chosen.split(jnp.exp(z) * start)) if cost else jnp.sum(prices * z**2)

    def rows_at(z: Entries, rough: bool = False) -> Slopes:
        """The cost, and then the margin."""
        margin = function.margin(start * np.exp(z), rough=rough, scale=scale)
        value, gradient = cost_at(floats(z))
        return Slopes(
            values=np.array([value, margin.value]),
            errors=np.array([0, margin.error]),
            gradients=np.array([gradient, margin.gradient * start * np.exp(z)]),
        )

    z = np.zeros(len(start))
    found = rows_at(z)
    if not np.isfinite([found.values[1], *found.gradients[1]]).all():
        return _no_design(found, "The criterion does not apply to this model.")
    # The default cost is least where nothing changes, but another need not be.
    if cost or _not_clearly_stable(found)[0]:
        steps = _EXACT_STEPS if criterion.exact else _SIMULATED_STEPS
        # The default cost is flat at the start, so its unit is taken a little way off.
        cost_unit = np.linalg.norm(cost_at(floats(z + 0.5))[1]) / len(z) ** 0.5
        descent = descend(
            partial(rows_at, rough=True),
            z,
            box,
            steps=steps,
            rate=max(_LEAST_FIRST_RATE, _REACH / steps),
            units=np.array([cost_unit or 1.0, np.linalg.norm(found.gradients[1]) or 1.0]),
            penalty=_PENALTY,
            progress=progress,
        )
        z = descent.z if descent else z
        z, found = step_within_limits(rows_at, z, box, _not_clearly_stable, _LONGEST_NEWTON_STEP)
    if not found.values[1] + found.errors[1] < 0:
        return _no_design(found, "No stable design was found within the bounds.")
    return Design(
        values=chosen.split(start * np.exp(z)),
        cost=float(found.values[0]),
        margin=float(found.values[1]),
        standard_error=float(found.errors[1]),
    )


def _no_design(found: Slopes, reason: str) -> Design:
    margin, error = float(found.values[1]), float(found.errors[1])
    return Design(values=None, cost=None, margin=margin, standard_error=error, reason=reason)


def _not_clearly_stable(found: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Whether the margin is not clearly below zero, and by how much it should then fall."""
    margin, error = found.values[1:], found.errors[1:]
    # Aiming one standard error further than is needed lets fresh paths confirm it.
    excess = margin + 3 * error + _OVERSHOOT * np.linalg.norm(found.gradients[1])
    return margin + 2 * error >= 0, excess


def _box(function: MarginFunction, bounds: Mapping[str, Sequence[float]]) -> Box:
    pairs = function.chosen.spread(bounds, (), "the bounds")
    labels = function.chosen.labels(function.problem.values)
    for label, value, pair in zip(labels, function.start, pairs, strict=True):
        if len(pair) != 2 or not (0 <= pair[0] <= value <= pair[1] and value > 0):
            raise InputError(
                f"{label} is {value:g}, with the bounds {list(pair)}. A design needs a value "
                "above zero, inside [low, high]."
            )
    factors = np.array(pairs, dtype=float).T / function.start
    return Box(*np.log(np.clip(factors, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR)))
