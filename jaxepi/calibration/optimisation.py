"""Maximising the likelihood: Adam from several starts, then BFGS where it is deterministic."""

from dataclasses import dataclass

import jax
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Bool, Float

from ..numerics.arrays import floats
from ..numerics.loops import Progress
from .objective import IMPOSSIBLE_ROW, Objective

_Vector = Float[np.ndarray, " unknowns"]

# Far from the maximum, gradients are many orders larger than near it. Clipping, and a short memory
# of their size, keep those from stalling the later steps.
_ADAM = optax.chain(optax.clip_by_global_norm(100.0), optax.scale_by_adam(b1=0.7, b2=0.9))
_first_states = jax.jit(jax.vmap(_ADAM.init))
_directions = jax.jit(jax.vmap(_ADAM.update))

_LARGEST_GRADIENT = 1e15
"""Its square must still be finite in single precision, for the norm that clipping takes."""
_FAILED_LOSS = -1e3 * IMPOSSIBLE_ROW
"""Worse than any point that can be evaluated, yet finite, so that a line search backs away."""
_GRADIENT_TOLERANCE = 1e-5
"""BFGS stops here, where the log-likelihood left to gain is far below any that matters."""


@dataclass(frozen=True)
class Ascent:
    """Where each start ended, and the log-likelihood of each at every step."""

    points: np.ndarray
    trace: np.ndarray


def ascend(
    objective: Objective,
    starts: Float[np.ndarray, "starts unknowns"],
    steps: int,
    rate: float,
    progress: Progress | None = None,
) -> Ascent:
    """Adam on every start at once. One whose gradient is not finite retreats halfway.

    A start ends at its best point or, on a noisy likelihood, at its average over the last third
    of the steps.

    Args:
        objective: the log-likelihood.
        starts: points on the unconstrained scale. The first is where the others retreat to, if
            they have never had a finite gradient.
        steps: how many to take.
        rate: the length of the first. It falls along a cosine to 8% of that.
        progress: called with the share of the steps taken.
    """
    points = starts.copy()
    last_finite = np.broadcast_to(starts[0], starts.shape)
    states = _first_states(floats(starts))
    trace = np.zeros((steps, len(starts)))
    path = np.zeros((steps, *starts.shape))
    lengths = rate * (0.54 + 0.46 * np.cos(np.linspace(0, np.pi, steps)))
    for step, length in enumerate(lengths):
        path[step] = points
        trace[step], gradients = objective(points)
        finite = np.isfinite(gradients).all(axis=1, keepdims=True)
        gradients = np.where(finite, gradients, 0).clip(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)
        directions, states = _directions(floats(gradients), states)
        last_finite = np.where(finite, points, last_finite)
        advanced = points + length * np.asarray(directions)
        points = np.where(finite, advanced, (points + last_finite) / 2)
        if progress:
            progress((step + 1) / steps)
    if objective.stochastic:
        return Ascent(points=path[-max(steps // 3, 1) :].mean(axis=0), trace=trace)
    return Ascent(points=path[trace.argmax(axis=0), np.arange(len(starts))], trace=trace)


def polish(
    objective: Objective, z: _Vector, free: Bool[np.ndarray, " unknowns"] | None = None
) -> tuple[_Vector, float]:
    """The nearest maximum of a deterministic likelihood, and its value, by BFGS.

    Args:
        objective: the log-likelihood.
        z: where to start.
        free: the coordinates that may move. By default, all.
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
