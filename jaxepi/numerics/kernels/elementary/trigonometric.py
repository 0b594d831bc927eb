"""Circular functions and their inverses.

The sine, cosine and tangent are accurate, even near their zeros, for |x| up to 1e5 in float32 and
1.6e9 in float64. Beyond that they are NaN.
"""

import math
from decimal import Decimal

import jax.numpy as jnp
from jax import Array

from .floats import by_precision, low_bits, times_sign, to_bits
from .polynomials import fitted, pieces


def _exact_atan_ratio(square: Decimal) -> Decimal:
    """atan(x) / x by Euler's series, which gains at least a bit a term for |x| <= 1."""
    total = term = 1 / (1 + square)
    for n in range(1, 200):
        term *= 2 * n * square / ((2 * n + 1) * (1 + square))
        total += term
    return total


def exact_half_pi() -> Decimal:
    return 2 * _exact_atan_ratio(Decimal(1))


def _exact_atan_tail(square: Decimal) -> Decimal:
    return (_exact_atan_ratio(square) - 1) / square


def _exact_sin_tail(square: Decimal) -> Decimal:
    return -sum(((-square) ** n / math.factorial(2 * n + 3) for n in range(15)), Decimal(0))


def _exact_cos_tail(square: Decimal) -> Decimal:
    return -sum(((-square) ** n / math.factorial(2 * n + 2) for n in range(15)), Decimal(0))


def _reduce(x: Array) -> tuple[Array, Array]:
    """The k and r of x = k pi/2 + r, by Cody and Waite's subtraction in pieces."""
    # Up to the limit, k times any piece but the last is exact.
    limit, bits, count = by_precision(x, (1e5, 8, 6), (1.6e9, 23, 5))
    first, second, *others = pieces(exact_half_pi, bits, count)
    k = jnp.rint(x * (2 / math.pi))
    r = x - k * first - k * second
    lost = []
    for piece in others:
        before, r = r, r - k * piece
        lost.append((before - r) - k * piece)
    return k, jnp.where(abs(x) <= limit, r + sum(lost[1:], lost[0]), math.nan)


def _turned_sine(k: Array, r: Array, turns: int) -> Array:
    """sin((k + turns) pi/2 + r), by the polynomial for sin(r) or that for cos(r)."""
    square = r * r
    sine = r + r * square * fitted(_exact_sin_tail, square, 0.0, 0.64, terms=(4, 7))
    cosine = 1 + square * fitted(_exact_cos_tail, square, 0.0, 0.64, terms=(4, 7))
    quadrant = low_bits(k, turns)
    value = jnp.where(quadrant & 1 == 0, sine, cosine)
    return jnp.where(quadrant & 2 == 0, value, -value)


def sin(x: Array) -> Array:
    return jnp.where(x == 0, x, _turned_sine(*_reduce(x), turns=0))


def cos(x: Array) -> Array:
    return _turned_sine(*_reduce(x), turns=1)


def tan(x: Array) -> Array:
    k, r = _reduce(x)
    return jnp.where(x == 0, x, _turned_sine(k, r, turns=0) / _turned_sine(k, r, turns=1))


def atan2(y: Array, x: Array) -> Array:
    """A polynomial in the smaller of |y/x| and |x/y|, reflected into the right octant."""
    steep = abs(y) > abs(x)
    ratio = jnp.where(steep, abs(x), abs(y)) / jnp.where(steep, abs(y), abs(x))
    # These are 0/0 and inf/inf.
    ratio = jnp.where(abs(x) == abs(y), jnp.sign(abs(x)), ratio)
    square = ratio * ratio
    angle = ratio + ratio * square * fitted(_exact_atan_tail, square, 0.0, 1.0, terms=(9, 21))
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    return times_sign(jnp.where(to_bits(x) < 0, math.pi - angle, angle), y)


def atan(x: Array) -> Array:
    return atan2(x, jnp.asarray(1, x.dtype))


def asin(x: Array) -> Array:
    """The angle of a point on the unit circle. Factoring 1 - x^2 avoids cancellation."""
    return atan2(x, jnp.sqrt((1 - x) * (1 + x)))


def acos(x: Array) -> Array:
    """As `asin`, with the coordinates exchanged."""
    return atan2(jnp.sqrt((1 - x) * (1 + x)), x)
