"""The logarithm of the gamma function, and its derivative.

From 8 upwards both are Stirling's series. Below 8 the recurrence Γ(x + 1) = x Γ(x) leads to a
polynomial about 2. Negative arguments take a branch for the reflection formula.
"""

import math
from decimal import Decimal
from fractions import Fraction
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from .floats import by_precision, unless
from .logarithms import log
from .polynomials import fitted, horner
from .trigonometric import sin, tan

_LARGE = 8


@cache
def _bernoulli(n: int) -> Fraction:
    earlier = sum(math.comb(n + 1, k) * _bernoulli(k) for k in range(n))
    return Fraction(-earlier, n + 1) if n else Fraction(1)


def _exact_lgamma(x: Decimal) -> Decimal:
    """log Γ(x) up to a constant, by Stirling's series at x + 40."""
    far = x + 40
    total = (far - Decimal("0.5")) * far.ln() - far
    for n in range(2, 22, 2):
        total += _bernoulli(n).numerator / (
            _bernoulli(n).denominator * n * (n - 1) * far ** (n - 1)
        )
    return total - Decimal(math.prod(x + i for i in range(40))).ln()


def _exact_slope(t: Decimal) -> Decimal:
    return (_exact_lgamma(2 + t) - _exact_lgamma(Decimal(2))) / t


def _exact_digamma(t: Decimal) -> Decimal:
    step = Decimal("1e-20")
    return (_exact_lgamma(2 + t + step) - _exact_lgamma(2 + t)) / step


def _orders(like: Array) -> range:
    return range(2, by_precision(like, 8, 20), 2)


def lgamma(x: Array) -> Array:
    a = jnp.where(x < -0.5, -x, x)
    whole = jnp.rint(a)
    t = a - whole
    # Γ(a) is Γ(2 + t) times this product or, below 1.5, divided by it.
    product = jnp.where(whole < 2, jnp.where(whole < 1, abs(a) * (1 + a), a), 1.0)
    for i in range(1, _LARGE - 1):
        product = jnp.where(whole >= i + 2, product * (a - i), product)
    logarithm = log(jnp.where(a < _LARGE, product, a))
    near = t * fitted(_exact_slope, t, -0.5, 0.5, terms=(9, 19))
    near = near + jnp.where(whole < 2, -logarithm, logarithm)
    series = horner(1 / (a * a), [float(_bernoulli(n) / (n * (n - 1))) for n in _orders(x)])
    far = (a - 0.5) * (logarithm - 1) + (series / a + (math.log(2 * math.pi) - 1) / 2)
    value = jnp.where(a < _LARGE, near, far)
    value = unless(x < -0.5, value, lambda: -log(abs(a * sin(math.pi * t)) / math.pi) - value)
    return jnp.where((a == math.inf) | ((x < 0) & (t == 0)), math.inf, value)


def digamma(x: Array) -> Array:
    a = jnp.where(x < -0.5, -x, x)
    whole = jnp.rint(a)
    t = a - whole
    steps = jnp.where(whole < 2, -1 / a - jnp.where(whole < 1, 1 / (1 + a), 0.0), 0.0)
    for i in range(1, _LARGE - 1):
        steps = jnp.where(whole >= i + 2, steps + 1 / (a - i), steps)
    near = fitted(_exact_digamma, t, -0.5, 0.5, terms=(10, 20)) + steps
    series = horner(1 / (a * a), [float(_bernoulli(n) / n) for n in _orders(x)])
    value = jnp.where(a < _LARGE, near, log(a) - (0.5 + series / a) / a)
    value = unless(x < -0.5, value, lambda: value + 1 / a + math.pi / tan(math.pi * t))
    value = jnp.where((x <= 0) & (t == 0), math.nan, value)
    return jnp.where(x == 0, -1 / x, value) if _digamma_is_infinite_at_zero() else value


@cache
def _digamma_is_infinite_at_zero() -> bool:
    """It is in newer versions of JAX, and is NaN in older ones."""
    with jax.ensure_compile_time_eval():
        return math.isinf(jax.lax.digamma(0.0))
