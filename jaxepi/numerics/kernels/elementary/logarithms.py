"""Logarithms and powers: x = 2^k (1 + f), with k whole and 1 + f between sqrt(1/2) and sqrt(2)."""

import math
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .exponentials import LOG_2, exp, exp_of_sum, log_2_pieces
from .floats import bits_of, by_precision, clip, from_bits, split, times_sign, to_bits, unless
from .polynomials import fitted


def _decompose_normal(x: Array) -> tuple[Array, Array]:
    """The k and f of a positive normal number."""
    width = np.finfo(x.dtype).nmant
    lowest = bits_of(math.sqrt(0.5), x)
    above = to_bits(x) - lowest
    f = from_bits((above & ((1 << width) - 1)) + lowest) - 1
    if x.dtype == np.float32:
        return (above >> width).astype(x.dtype), f
    # AVX2 has neither a conversion nor an arithmetic shift for int64, so k is biased to be
    # positive, and read as the last digits of a large float.
    biased = lax.shift_right_logical(to_bits(x) + (bits_of(1.0, x) - lowest), np.int64(width))
    return from_bits(biased | bits_of(2.0**52, x)) - (2.0**52 + 1023), f


def _decompose_any(x: Array) -> tuple[Array, Array]:
    """The k and f of any number. Where the logarithm is infinite or NaN, k is too."""
    small = x < 1
    k, f = _decompose_normal(jnp.where(small, x * 2.0**60, x))
    k = jnp.where(small, k - 60, k)
    k = jnp.where(x < math.inf, k, x)
    k = jnp.where(x < 0, math.nan, k)
    return jnp.where(x == 0, -math.inf, k), f


def _exact_curvature(f: Decimal) -> Decimal:
    return ((1 + f).ln() - f) / f**2


def _exact_atanh_tail(square: Decimal) -> Decimal:
    s = square.sqrt()
    return (((1 + s) / (1 - s)).ln() - 2 * s) / s**3


def _assemble(k: Array, f: Array) -> Array:
    """k log(2) + log(1 + f). In float32, a polynomial in f is cheaper than a division."""
    if f.dtype == np.float32:
        return k * LOG_2 + (f * f * fitted(_exact_curvature, f, -0.293, 0.415, (9, 9)) + f)
    # log(1 + f) = 2 atanh(s), and 2s = f - sf keeps the rounding of s out of the leading term.
    s = f / (2 + f)
    square = s * s
    return k * LOG_2 + (
        f - s * (f - square * fitted(_exact_atanh_tail, square, 0.0, 0.0295, (7, 7)))
    )


def log(x: Array) -> Array:
    """k log(2) and a polynomial. It has no branch, so that several can be under way at once."""
    return _assemble(*_decompose_any(x))


def log2(x: Array) -> Array:
    """As `log`. It is exact for a power of two."""
    k, f = _decompose_any(x)
    return k + _assemble(jnp.zeros_like(k), f) * (1 / LOG_2)


def log_of_normal(x: Array) -> Array:
    """`log`, in fewer operations, for a finite number that is at least the smallest normal one."""
    return _assemble(*_decompose_normal(x))


def log1p(x: Array) -> Array:
    """As `log`, with f = x / 2^k + (1 / 2^k - 1), which keeps the digits that 1 + x loses."""
    k, _ = _decompose_normal(1 + x)
    exponent = (to_bits(1 + x) - bits_of(math.sqrt(0.5), x)) & -(1 << np.finfo(x.dtype).nmant)
    scale = from_bits(bits_of(1.0, x) - exponent)
    usual = (x > -1) & (x < 1e30)
    k, f = unless(~usual, (k, x * scale + (scale - 1)), lambda: _decompose_any(1 + x))
    return jnp.where(x == 0, x, _assemble(k, f))


def _long_log(k: Array, f: Array) -> tuple[Array, Array]:
    """k log(2) + 2 atanh(f / (2 + f)) to some extra bits, as a half-length head and a tail."""
    high, low = log_2_pieces(f)
    s = f / (2 + f)
    s_head, _ = split(s)
    f_head, f_tail = split(f)
    s_tail = (f - 2 * s_head - s_head * f_head - s_head * f_tail) / (2 + f)
    square = s * s
    series = s * square * fitted(_exact_atanh_tail, square, 0.0, 0.0295, terms=(4, 8))
    rest = series + (2 * s_tail + k * low)
    head, _ = split(k * high + 2 * s_head + rest)
    return head, (k * high - head) + 2 * s_head + rest


def power(x: Array, y: Array) -> Array:
    """exp(y log|x|), with the exponent carried as the sum of two floats, and C's special cases."""
    # Beyond this limit y is even, and every result is 0, 1 or infinite.
    limit = by_precision(x, 2.0**40, 2.0**70)
    y = clip(y, -limit, limit)
    k, f = _decompose_any(abs(x))
    head, tail = _long_log(k, f)
    y_head, y_tail = split(y)
    ordinary = jnp.isfinite(k)
    value = exp_of_sum(jnp.where(ordinary, y_head * head, y * k), y_tail * head + y * tail)
    whole = jnp.floor(y) == y
    odd = whole & (2 * jnp.floor(0.5 * y) != y)
    value = jnp.where(odd, times_sign(value, x), value)
    value = jnp.where((x < 0) & ordinary & ~whole, math.nan, value)
    return jnp.where((x == 1) | (y == 0), 1.0, value)


def cbrt(x: Array) -> Array:
    """exp(log|x| / 3), corrected by one step of Newton's method."""
    root = exp(log(abs(x)) * (1 / 3))
    root = root - (root - abs(x) / (root * root)) * (1 / 3)
    return jnp.where(jnp.isfinite(x) & (x != 0), times_sign(root, x), x)
