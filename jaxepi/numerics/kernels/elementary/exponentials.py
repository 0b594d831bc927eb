"""Exponentials: exp(x) = 2^k exp(r), with k whole and |r| at most log(2) / 2."""

import math
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jax import Array

from .floats import by_precision, clip, from_bits, low_bits
from .polynomials import fitted, pieces

LOG_2 = math.log(2)


def _exact_log_2() -> Decimal:
    return Decimal(2).ln()


def log_2_pieces(like: Array) -> tuple[float, ...]:
    """Two parts of log(2), the first so short that its product with any exponent is exact."""
    return pieces(_exact_log_2, by_precision(like, 16, 42), 2)


def _exact_curvature(r: Decimal) -> Decimal:
    return (r.exp() - 1 - r) / r**2


def _curvature(r: Array) -> Array:
    return fitted(_exact_curvature, r, -0.347, 0.347, terms=(5, 10))


def _reduce(x: Array, tail: Array | None = None) -> tuple[Array, Array]:
    """The k and r of x + tail, by Cody and Waite's subtraction in pieces."""
    high, low = log_2_pieces(x)
    # XLA would cancel a large constant that was added and subtracted in place of this rounding.
    k = jnp.rint((x if tail is None else x + tail) * (1 / LOG_2))
    r = x - k * high
    return k, r - k * low if tail is None else r + (tail - k * low)


def _assemble(k: Array, r: Array, doublings: int = 0) -> Array:
    """2^(k + doublings) exp(r). The power is two factors, so the product over- or underflows."""
    info = np.finfo(r.dtype)
    exponents = low_bits(k, 2 * (info.maxexp - 1) + doublings)
    first = (exponents >> 1) << info.nmant
    second = (exponents << info.nmant) - first
    return ((_curvature(r) * r + 1) * r + 1) * from_bits(first) * from_bits(second)


def _saturate(x: Array) -> Array:
    """Clamp x far beyond overflow and underflow, but where two factors can still hold 2^k."""
    limit = by_precision(x, 160.0, 1200.0)
    return clip(x, -limit, limit)


def exp(x: Array, doublings: int = 0) -> Array:
    """2^doublings exp(x), by a polynomial in r."""
    return _assemble(*_reduce(_saturate(x)), doublings)


def exp_of_sum(head: Array, tail: Array) -> Array:
    """exp(head + tail) for a relatively small tail, without rounding the sum."""
    saturated = _saturate(head)
    return _assemble(*_reduce(saturated, jnp.where(saturated == head, tail, 0.0)))


def exp2(x: Array) -> Array:
    """As `exp`, with k the nearest whole number to x. Whole powers are exact."""
    x = _saturate(x)
    k = jnp.rint(x)
    return _assemble(k, (x - k) * LOG_2)


def expm1(x: Array) -> Array:
    """2^k expm1(r) + (2^k - 1), halved until the end because 2^k alone can overflow."""
    info = np.finfo(x.dtype)
    k, r = _reduce(clip(x, -50.0, (info.maxexp + 0.25) * LOG_2))
    half = from_bits(low_bits(k, info.maxexp - 2) << info.nmant)
    value = 2 * (half * (r * r * _curvature(r) + r) + (half - 0.5))
    # This keeps -0, and numbers whose half would be subnormal.
    return jnp.where(abs(x) < 1e-30, x, value)


def logistic(x: Array) -> Array:
    """The quotient in terms of exp(-|x|), which cannot overflow."""
    small = exp(-abs(x))
    return jnp.where(x < 0, small, 1.0) / (1 + small)
