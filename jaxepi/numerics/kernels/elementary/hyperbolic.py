"""Hyperbolic functions and their inverses, through `expm1` and `log1p` so that nothing cancels."""

import math

import jax.numpy as jnp
from jax import Array

from .exponentials import LOG_2, exp, expm1
from .floats import clip, times_sign
from .logarithms import log1p

# Above this, x + 1 rounds to x in either precision, and x^2 does not yet overflow.
_LARGE = 1e17


def sinh(x: Array) -> Array:
    excess = expm1(abs(x))
    near = 0.5 * (excess + excess / (excess + 1))
    return times_sign(jnp.where(excess > _LARGE, exp(abs(x), doublings=-1), near), x)


def cosh(x: Array) -> Array:
    half = exp(abs(x), doublings=-1)
    return half + 0.25 / half


def tanh(x: Array) -> Array:
    excess = expm1(2 * abs(clip(x, -20.0, 20.0)))
    return times_sign(excess / (excess + 2), x)


def asinh(x: Array) -> Array:
    large = abs(x) > _LARGE
    value = log1p(abs(x) + jnp.where(large, 0.0, x * x / (1 + jnp.sqrt(1 + x * x))))
    return times_sign(jnp.where(large, value + LOG_2, value), x)


def acosh(x: Array) -> Array:
    large = x > _LARGE
    value = log1p(jnp.where(large, x, (x - 1) + jnp.sqrt((x - 1) * (x + 1))))
    return jnp.where(x < 1, math.nan, jnp.where(large, value + LOG_2, value))


def atanh(x: Array) -> Array:
    return times_sign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)
