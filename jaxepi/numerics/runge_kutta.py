"""One step of the classical Runge–Kutta method, of order 4."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import Scalar, floats

Vector = Float[Array, " size"]

_NODES = (0, 1 / 2, 1 / 2, 1)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def runge_kutta_step(
    field: Callable[[Vector, Scalar], Vector], x: Vector, length: Scalar
) -> Vector:
    """`x` after the time `length`. `field` takes a state, and the share of the step so far."""

    def stage(slope: Vector, tableau: tuple[Scalar, Scalar]) -> tuple[Vector, Vector]:
        node, weight = tableau
        slope = field(x + node * length * slope, node)
        return slope, weight * slope

    # As a loop, the stages trace and compile `field` once rather than four times.
    _, slopes = jax.lax.scan(stage, jnp.zeros_like(x), (floats(_NODES), floats(_WEIGHTS)))
    return x + length * slopes.sum(axis=0)
