"""The parts of a floating-point number, and a branch for rare arguments."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def by_precision(x: Array, single: T, double: T) -> T:
    return single if x.dtype == np.float32 else double


def to_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, by_precision(x, np.int32, np.int64))


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float32 if bits.dtype == np.int32 else np.float64)


def bits_of(constant: float, like: Array) -> int:
    return int(np.array(constant, like.dtype).view(f"i{like.dtype.itemsize}"))


def low_bits(whole: Array, offset: int = 0) -> Array:
    """An integer whose low bits are `whole + offset`, pushed there by adding a large constant."""
    return to_bits(whole + (1.5 * 2.0 ** np.finfo(whole.dtype).nmant + offset))


def split(x: Array) -> tuple[Array, Array]:
    """The leading half of x's digits, and the rest.

    A leading half times either part is exact, so it does not matter whether the product is fused.
    """
    head = from_bits(to_bits(x) & -(1 << by_precision(x, 12, 27)))
    return head, x - head


def times_sign(value: Array, x: Array) -> Array:
    """The value, negated where x has its sign bit set, as -0 has."""
    return from_bits(to_bits(value) ^ (to_bits(x) & bits_of(-0.0, x)))


def clip(x: Array, low: float, high: float) -> Array:
    """Clamp x and keep NaN. Unlike IEEE's minimum, each selection is one instruction on x86."""
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


def unless(rare: Array, usual: T, otherwise: Callable[[], T]) -> T:
    """The usual value, unless the scalar `rare` holds. Only then is `otherwise` evaluated."""
    return lax.cond(rare, otherwise, lambda: usual)
