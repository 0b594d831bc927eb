"""Functions whose results need no rounding."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .floats import from_bits, times_sign, to_bits


def rem(x: Array, y: Array) -> Array:
    """C's fmod, by binary long division: two passes of a loop for each bit of the quotient."""
    divisor = abs(y)
    # The loops end at once on NaN.
    dividend = jnp.where(jnp.isfinite(x) & (divisor > 0), abs(x), math.nan)

    def subtract(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, multiple = state
        # The rest is below twice the multiple, so the difference is exact.
        return jnp.where(rest >= multiple, rest - multiple, rest), 0.5 * multiple

    largest = lax.while_loop(lambda m: 2 * m <= dividend, lambda m: 2 * m, divisor)
    rest, _ = lax.while_loop(lambda state: state[0] >= divisor, subtract, (dividend, largest))
    return times_sign(rest, x)


def nextafter(x: Array, y: Array) -> Array:
    """A step of one in x's bits. Comparing integers keeps subnormals distinct from zero."""
    start, goal = to_bits(x), to_bits(y)
    magnitude = jnp.iinfo(start.dtype).max
    inwards = ((start ^ goal) < 0) | (goal & magnitude < start & magnitude)
    bits = jnp.where(inwards, start - 1, start + 1)
    bits = jnp.where(start & magnitude == 0, (goal & ~magnitude) | 1, bits)
    arrived = (start == goal) | ((start | goal) & magnitude == 0)
    return jnp.where((x != x) | (y != y), math.nan, from_bits(jnp.where(arrived, goal, bits)))
