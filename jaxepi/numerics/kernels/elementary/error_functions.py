"""The error function, its complement and its inverse."""

import math
from decimal import Decimal
from functools import cache
from statistics import NormalDist

import jax.numpy as jnp
from jax import Array

from .exponentials import exp_of_sum
from .floats import by_precision, clip, split, times_sign, unless
from .logarithms import log
from .polynomials import fitted
from .trigonometric import exact_half_pi


@cache
def _root_pi() -> Decimal:
    return (2 * exact_half_pi()).sqrt()


def _exact_erfcx(x: Decimal) -> Decimal:
    """exp(x^2) erfc(x), by Laplace's continued fraction or, for small x, a series."""
    total = x
    for n in range(100, 0, -1):
        total = x + n / (2 * total) if x > 3 else x + total * 2 * x * x / (2 * n + 1)
    return 1 / (total * _root_pi()) if x > 3 else (x * x).exp() - 2 * total / _root_pi()


def _exact_near(square: Decimal) -> Decimal:
    return (1 - _exact_erfcx(square.sqrt()) / square.exp()) / square.sqrt() - 1


def _exact_far(t: Decimal) -> Decimal:
    x = 3 * (1 + t) / (1 - t)
    return (x + Decimal("0.5")) * _exact_erfcx(x)


def _erf_near(x: Array) -> Array:
    """erf(x) for |x| <= 1, as an odd polynomial."""
    return x + x * fitted(_exact_near, x * x, 0.0, 1.0, terms=(7, 13))


def _erfc_far(x: Array) -> Array:
    """erfc(x) for x >= 1/2, as exp(-x^2) / (x + 1/2) times a polynomial in (x - 3) / (x + 3)."""
    x = clip(x, 0.5, 28.0)
    head, tail = split(x)
    factor = fitted(_exact_far, (x - 3) / (x + 3), -0.715, 0.807, terms=(11, 23))
    return factor / (x + 0.5) * exp_of_sum(-head * head, -tail * (head + x))


def erf(x: Array) -> Array:
    return jnp.where(abs(x) < 1, _erf_near(x), times_sign(1 - _erfc_far(abs(x)), x))


def erfc(x: Array) -> Array:
    far = _erfc_far(abs(x))
    return jnp.where(abs(x) < 0.5, 1 - _erf_near(x), jnp.where(x < 0, 2 - far, far))


def _exact_inverse_ratio(w: Decimal) -> Decimal:
    """erf_inv(x) / x where w = -log(1 - x^2), by a step of Newton's method from a float."""
    x = (1 - (-w).exp()).sqrt()
    y = Decimal(-NormalDist().inv_cdf(float(1 - x) / 2) / math.sqrt(2))
    return (y + (_exact_erfcx(y) - (1 - x) * (y * y).exp()) * _root_pi() / 2) / x


def _exact_central(offset: Decimal) -> Decimal:
    return _exact_inverse_ratio(offset + 2)


def _exact_outer(offset: Decimal) -> Decimal:
    return _exact_inverse_ratio((offset + Decimal("3.5")) ** 2)


def erf_inv(x: Array) -> Array:
    """x times a polynomial in w = -log(1 - x^2) or, in a branch for |x| > 0.9987, in sqrt(w)."""
    w = -log((1 - x) * (1 + x))

    def outer() -> Array:
        ratio = fitted(_exact_outer, jnp.sqrt(w) - 3.5, -1.06, by_precision(x, 0.5, 2.51), (11, 33))
        return jnp.where(w == math.inf, w, ratio)

    return x * unless(w > 6, fitted(_exact_central, w - 2, -2.0, 4.0, terms=(11, 25)), outer)
