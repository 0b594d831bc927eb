"""Maximising the likelihood: Adam from several starts, then BFGS where it is deterministic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import jax
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.numerics.arrays import derivative_of, floats, frozen
from jaxepi.numerics.loops import Progress

from .objective import Objective
from .target import IMPOSSIBLE_ROW

_Vector = Float[np.ndarray, " unknowns"]
_Move = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the points, their log-likelihoods and their gradients, the next change in each."""

# Far from the maximum, gradients are many orders larger than near it. Clipping, and a short memory
# of their size, keep those from stalling the later steps.
_ADAM = optax.chain(optax.clip_by_global_norm(100.0), optax.scale_by_adam(b1=0.7, b2=0.9))
_first_states = jax.jit(jax.vmap(_ADAM.init))
_directions = jax.jit(jax.vmap(_ADAM.update))

_LARGEST_GRADIENT = 1e15
"""The square of this must still be finite in single precision, for the norm that clipping takes."""
_FAILED_LOSS = -1e3 * IMPOSSIBLE_ROW
"""This is worse than any point that can be evaluated, yet finite, so a line search backs away."""
_GRADIENT_TOLERANCE = 1e-5
"""BFGS stops here, where the log-likelihood left to gain is far below any that matters."""


@dataclass(frozen=True)
class Ascent:
    """Where each start ended, and the log-likelihood of each at every step."""

    points: np.ndarray
    trace: np.ndarray


@runtime_checkable
class Slope(Protocol):
    """What Adam needs of an `Objective`."""

    @property
    def stochastic(self) -> bool: ...
    def __call__(self, zs: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


def ascend(
    objective: Slope,
    starts: Float[np.ndarray, "starts unknowns"],
    steps: int,
    rate: float,
    progress: Progress | None = None,
    optimiser: optax.GradientTransformation | None = None,
) -> Ascent:
    """Adam on every start at once. One whose gradient is not finite retreats halfway.

    A start ends at its best point or, on a noisy likelihood, at its average over the last third
    of the steps.

    Args:
        starts: points on the unconstrained scale. The first is where the others retreat to, if
            they have never had a finite gradient.
        rate: the length of the first step. It falls along a cosine to 8% of that.
        optimiser: takes the place of Adam and of its `rate`.
    """
    points = starts.copy()
    last_finite = np.broadcast_to(starts[0], starts.shape)
    move = _by_optax(optimiser, objective, starts) if optimiser else _by_adam(starts, steps, rate)
    trace = np.zeros((steps, len(starts)))
    path = np.zeros((steps, *starts.shape))
    for step in range(steps):
        path[step] = points
        trace[step], gradients = objective(points)
        finite = np.isfinite(gradients).all(axis=1, keepdims=True)
        gradients = np.where(finite, gradients, 0).clip(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)
        last_finite = np.where(finite, points, last_finite)
        advanced = points + move(points, trace[step], gradients)
        points = np.where(finite, advanced, (points + last_finite) / 2)
        if progress:
            progress((step + 1) / steps)
    if objective.stochastic:
        return Ascent(points=path[-max(steps // 3, 1) :].mean(axis=0), trace=trace)
    return Ascent(points=path[trace.argmax(axis=0), np.arange(len(starts))], trace=trace)


def _by_adam(starts: np.ndarray, steps: int, rate: float) -> _Move:
    states = _first_states(floats(starts))
    lengths = iter(rate * (0.54 + 0.46 * np.cos(np.linspace(0, np.pi, steps))))

    def move(points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        nonlocal states
        directions, states = _directions(floats(gradients), states)
        return next(lengths) * np.asarray(directions)

    return move


def _by_optax(
    optimiser: optax.GradientTransformation, objective: Slope, starts: np.ndarray
) -> _Move:
    """Optax minimises. An optimiser with a line search, such as L-BFGS, also gets the loss."""
    assert isinstance(objective, Objective)
    full = optax.with_extra_args_support(optimiser)
    target = objective.batches.member(objective.members[0])
    states = [full.init(floats(z)) for z in starts]

    def loss(z: Array) -> Array:
        # A line search differentiates in reverse, which the likelihood itself may not allow.
        gradient, value = target.gradient_and_value(frozen(z), objective.key)
        return -(value + gradient @ derivative_of(z) + objective.penalty(z))

    @jax.jit
    def update(z: Array, value: Array, gradient: Array, state: optax.OptState) -> PyTree:
        return full.update(-gradient, state, z, value=-value, grad=-gradient, value_fn=loss)

    def move(points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        changes = np.zeros_like(points)
        for at, row in enumerate(zip(points, values, gradients, strict=True)):
            changes[at], states[at] = update(*map(floats, row), states[at])
        return changes

    return move


def polish(
    objective: Objective, z: _Vector, free: Bool[np.ndarray, " unknowns"] | None = None
) -> tuple[_Vector, float]:
    """The nearest maximum of a deterministic likelihood, and its value, by BFGS.

    It starts from `z`, and moves only the `free` coordinates. By default those are all.
    """
    free = np.ones(len(z), bool) if free is None else free

    def whole(part: Float[np.ndarray, " free"]) -> _Vector:
        point = z.copy()
        point[free] = part
        return point

    def loss(part: Float[np.ndarray, " free"]) -> tuple[float, Float[np.ndarray, " free"]]:
        (value,), (gradient,) = objective(whole(part)[None])
        if not np.isfinite(gradient).all():
            return _FAILED_LOSS, np.zeros(len(part))
        return -value, -gradient[free]

    if not free.any():
        return z, -loss(z[free])[0]
    options = {"gtol": _GRADIENT_TOLERANCE, "maxiter": 100 + 20 * int(free.sum())}
    result = scipy.optimize.minimize(loss, z[free], jac=True, method="BFGS", options=options)
    return whole(result.x), -float(result.fun)
