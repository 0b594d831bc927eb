"""The matrix exponential, in a form that compiles and differentiates in a fraction of a second."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics.accelerator import matmul

_TERMS = 11
"""At a norm of 1/8, the next term of the series is below the rounding of a double."""
_MAX_SQUARINGS = 48
"""Enough for a norm of 3·10¹³. Beyond it the result is NaN."""


def expm(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Taylor's series at a norm of at most 1/8, then squaring.

    It squares exp(A) − I, which keeps slow rates accurate beside stiff ones.
    """
    norm = jnp.abs(jax.lax.stop_gradient(matrix)).sum(axis=1).max()
    squarings = jnp.maximum(jnp.ceil(jnp.log2(8 * norm)), 0)
    small = matrix * jnp.where(squarings > _MAX_SQUARINGS, jnp.nan, 2**-squarings)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return (small + matmul(small, total)) / k, None

    def square(total: Array, k: Array) -> tuple[Array, None]:
        return jnp.where(k < squarings, 2 * total + matmul(total, total), total), None

    total, _ = jax.lax.scan(horner, jnp.zeros_like(small), jnp.arange(_TERMS, 0.0, -1))
    total, _ = jax.lax.scan(square, total, jnp.arange(float(_MAX_SQUARINGS)))
    return total + jnp.eye(len(matrix))
