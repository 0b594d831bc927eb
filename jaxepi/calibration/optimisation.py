"""Climbing the likelihood: Adam from several starts, then BFGS where it is deterministic."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Array

from ..numerics.arrays import floats
from ..numerics.loops import Progress
from .objective import IMPOSSIBLE_ROW, Objective

# Far from the top, gradients are many orders larger than near it. Clipping, and a short memory
# of their size, keep those from stalling the later steps.
_ADAM = optax.chain(optax.clip_by_global_norm(100.0), optax.scale_by_adam(b1=0.7, b2=0.9))
_first_state = jax.jit(jax.vmap(_ADAM.init))


@dataclass(frozen=True)
class Ascent:
    """Where each start ended, and the log-likelihood of each at every step."""

    points: np.ndarray
    trace: np.ndarray


@jax.jit
def _directions(gradients: Array, state: Any) -> tuple[Array, Any]:
    def one(gradient: Array, state: Any) -> tuple[Any, Any]:
        return _ADAM.update(gradient, state)

    return jax.vmap(one)(gradients, state)


def ascend(
    objective: Objective,
    starts: np.ndarray,
    steps: int,
    rate: float,
    progress: Progress | None = None,
) -> Ascent:
    """Adam on every start at once. One whose gradient is not finite retreats halfway.

    On a noisy likelihood, a start ends at its average over the last third of the steps.
    """
    points, last = starts.copy(), np.broadcast_to(starts[0], starts.shape).copy()
    state = _first_state(floats(starts))
    trace, path = np.zeros((steps, len(starts))), np.zeros((steps, *starts.shape))
    for step, length in enumerate(rate * (0.54 + 0.46 * np.cos(np.linspace(0, np.pi, steps)))):
        trace[step], gradients = objective(points)
        path[step], sound = points, np.isfinite(gradients).all(axis=1, keepdims=True)
        direction, state = _directions(
            floats(np.where(sound, gradients, 0).clip(-1e15, 1e15)), state
        )
        last = np.where(sound, points, last)
        points = np.where(sound, points + length * np.asarray(direction), (points + last) / 2)
        if progress:
            progress((step + 1) / steps)
    if objective.stochastic:
        return Ascent(path[-max(steps // 3, 1) :].mean(axis=0), trace)
    return Ascent(path[trace.argmax(axis=0), np.arange(len(starts))], trace)


def polish(
    objective: Objective, z: np.ndarray, free: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """The nearest maximum of a deterministic likelihood over the `free` coordinates, by BFGS."""
    free = np.ones(len(z), bool) if free is None else free

    def whole(part: np.ndarray) -> np.ndarray:
        point = z.copy()
        point[free] = part
        return point

    def loss(part: np.ndarray) -> tuple[float, np.ndarray]:
        (value,), (gradient,) = objective(whole(part)[None])
        if not np.isfinite(gradient).all():
            return -1e3 * IMPOSSIBLE_ROW, np.zeros(len(part))
        return -value, -gradient[free]

    if not free.any():
        return z, -loss(z[free])[0]
    options = {"gtol": 1e-5, "maxiter": 100 + 20 * int(free.sum())}
    result = scipy.optimize.minimize(loss, z[free], jac=True, method="BFGS", options=options)
    return whole(result.x), -float(result.fun)
