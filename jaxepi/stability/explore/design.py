"""The cheapest change of chosen parameters that keeps a given noise stable.

The search is over z = log(new/old), so that values stay positive and their units do not matter.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import Scalar, floats, require_nonnegative, require_positive
from jaxepi.numerics.loops import Progress
from jaxepi.presenting import Described
from jaxepi.runtime.journal import Store
from jaxepi.stability.criteria.base import AbstractCriterion

from .margin_function import Entries, Evaluation, MarginFunction

# A simulated margin costs a round of paths for each step, and is too noisy to reward many.
_EXACT_STEPS = 300
_SIMULATED_STEPS = 50

# The augmented Lagrangian. With this penalty, a tenth of a unit of z beyond the boundary pushes
# back as hard as the cost pulls. The multiplier moves slowly, which averages the margin's noise.
_PENALTY = 10.0
_MULTIPLIER_RATE = 0.2

# Adam's rate falls along a cosine, so its steps can add up to half of `_REACH` at least.
_REACH = 4
_LEAST_FIRST_RATE = 0.04
_LAST_RATE_SHARE = 0.005

_WIDEST_FACTOR = 1e6
"""Stands in for a bound of zero or infinity, which has no logarithm."""
_MAX_NEWTON_STEPS = 8
"""Adam ends near the boundary, so one or two are the rule."""
_LONGEST_NEWTON_STEP = 0.5
"""The longest step in z. A flat margin would otherwise throw the design far away."""
_OVERSHOOT = 1e-6
"""A step goes this much further in z, which puts an exact margin strictly below zero."""

_Limits = Float[np.ndarray, "2 entries"]
"""The lowest and the highest z."""
_CostAndGradient = Callable[[Float[Array, " entries"]], tuple[Scalar, Float[Array, " entries"]]]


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
    limits = _limits(function, bounds)
    require_nonnegative("headroom", headroom)
    prices = np.array(chosen.spread(weights or {}, 1.0, "the weights"), dtype=float)
    require_positive("a weight", prices)
    scale = (1 + headroom) ** (-1 if criterion.noise_stabilises else 1)

    @jax.jit
    @jax.value_and_grad
    def cost_at(z: Float[Array, " entries"]) -> Scalar:
        return cost(chosen.split(jnp.exp(z) * start)) if cost else jnp.sum(prices * z**2)

    def margin_at(z: Entries, rough: bool = False) -> Evaluation:
        found = function.margin(start * np.exp(z), rough=rough, scale=scale)
        return found._replace(gradient=found.gradient * start * np.exp(z))

    z = np.zeros(len(start))
    margin = margin_at(z)
    if not margin.finite:
        return _no_design(margin, "The criterion does not apply to this model.")
    # The default cost is least where nothing changes, but another need not be.
    if cost or not _clearly_stable(margin):
        steps = _EXACT_STEPS if criterion.exact else _SIMULATED_STEPS
        z = _descend(margin_at, cost_at, margin, limits, steps, progress)
        z, margin = _step_to_stable_side(margin_at, z, limits)
    if not margin.value + margin.error < 0:
        return _no_design(margin, "No stable design was found within the bounds.")
    return Design(
        values=chosen.split(start * np.exp(z)),
        cost=float(cost_at(floats(z))[0]),
        margin=margin.value,
        standard_error=margin.error,
    )


def _no_design(margin: Evaluation, reason: str) -> Design:
    return Design(
        values=None, cost=None, margin=margin.value, standard_error=margin.error, reason=reason
    )


def _clearly_stable(margin: Evaluation) -> bool:
    return margin.value + 2 * margin.error < 0


def _limits(function: MarginFunction, bounds: Mapping[str, Sequence[float]]) -> _Limits:
    pairs = function.chosen.spread(bounds, (), "the bounds")
    labels = function.chosen.labels(function.problem.values)
    for label, value, pair in zip(labels, function.start, pairs, strict=True):
        if len(pair) != 2 or not (0 <= pair[0] <= value <= pair[1] and value > 0):
            raise InputError(
                f"{label} is {value:g}, with the bounds {list(pair)}. A design needs a value "
                "above zero, inside [low, high]."
            )
    factors = np.array(pairs, dtype=float).T / function.start
    return np.log(np.clip(factors, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR))


def _descend(
    margin_at: Callable[[Entries, bool], Evaluation],
    cost_at: _CostAndGradient,
    first: Evaluation,
    limits: _Limits,
    steps: int,
    progress: Progress | None,
) -> Entries:
    """Adam on the augmented Lagrangian. It returns the last z at which the margin existed."""
    z = np.zeros(len(first.gradient))
    last_defined = z
    # Both the margin and the cost are put in units of a step in z. The default cost is flat at
    # the start, so its unit is taken a little way off.
    margin_unit = np.linalg.norm(first.gradient) or 1.0
    cost_unit = float(jnp.linalg.norm(cost_at(floats(z + 0.5))[1])) / len(z) ** 0.5 or 1.0
    first_rate = max(_LEAST_FIRST_RATE, _REACH / steps)
    rates = optax.cosine_decay_schedule(first_rate, steps, alpha=_LAST_RATE_SHARE)
    # The penalty switches on and off at the boundary, so Adam's memory is kept short.
    adam = optax.adam(rates, b1=0.6, b2=0.95)
    state = adam.init(floats(z))
    multiplier = 0.0
    for step in range(steps):
        margin = margin_at(z, True)
        if not margin.finite:
            z = (z + last_defined) / 2
            continue
        last_defined = z
        force = max(0.0, multiplier + _PENALTY * margin.value / margin_unit)
        multiplier += _MULTIPLIER_RATE * (force - multiplier)
        _, cost_gradient = cost_at(floats(z))
        gradient = cost_gradient / cost_unit + floats(force * margin.gradient / margin_unit)
        update, state = adam.update(gradient, state)
        z = np.clip(z + np.asarray(update), *limits)
        if progress:
            progress((step + 1) / steps)
    return last_defined


def _step_to_stable_side(
    margin_at: Callable[[Entries], Evaluation], z: Entries, limits: _Limits
) -> tuple[Entries, Evaluation]:
    """Take Newton steps down the gradient until the margin is clearly below zero.

    Optimistix does not serve: the goal is an inequality, on a noisy margin computed on the host.
    """
    low, high = limits
    margin = margin_at(z)
    for _ in range(_MAX_NEWTON_STEPS):
        if not margin.finite or _clearly_stable(margin):
            break
        at_bound = np.where(margin.gradient > 0, z <= low, z >= high)
        gradient = np.where(at_bound, 0, margin.gradient)
        if not gradient.any():
            break
        # Aiming one standard error further than is needed lets fresh paths confirm it.
        excess = margin.value + 3 * margin.error + _OVERSHOOT * np.linalg.norm(gradient)
        move = excess * gradient / (gradient @ gradient)
        move = np.clip(move, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
        z = np.clip(z - move, low, high)
        margin = margin_at(z)
    return z, margin
