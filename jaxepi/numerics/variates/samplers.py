"""Poisson, binomial and gamma variates by inversion, with no rejection loop.

A count rises with its uniform and with its mean, so paths stay coupled across parameter values.

A small count is exact: its masses are added up until they pass the uniform. A large one comes
from the expansion of its quantile in that of the normal (Giles, 2016; Giles and Beentjes, 2024).
`docs/counts.md` gives the errors.
"""

import statistics
from collections.abc import Sequence

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from jaxepi.numerics.accelerator import either, is_accelerated
from jaxepi.numerics.arrays import epsilon

from .generator import log_of_uniform, polynomial

Tail = Float32[Array, "..."]
"""A uniform u, as u below a half and as u − 1 above, so that both tails keep their digits."""

EXACT_BELOW = 16.0
"""From this mean on, the expansion errs by less than 3e-5 in the distribution function."""
GAMMA_UNIFORMS = 4
_FIRST_TERMS = 4
"""Rare events need no more, and so never enter the loop."""
_MORE_TERMS = 8
_MOST_TERMS = 60
"""Below `EXACT_BELOW`, a higher count has a chance of 1e-17."""
_ROUNDING_UNITS = 64
"""The masses, added up, must pass every uniform in spite of their rounding."""


def _fit_normal_quantile() -> np.ndarray:
    """With r = √(−2 log u), the quantile of u ≤ ½ is −r plus a smooth function of 1/r."""
    inverse = np.vectorize(statistics.NormalDist().inv_cdf)
    fit = np.polynomial.Chebyshev.interpolate(
        lambda x: inverse(np.exp(-((x + 0.5) ** -2) / 2)) + 1 / (x + 0.5), 10, domain=(-0.355, 0.35)
    )
    return fit.convert(kind=np.polynomial.Polynomial).coef


_NORMAL_QUANTILE = _fit_normal_quantile().tolist()


def normal(tail: Tail) -> Float32[Array, "..."]:
    """The normal quantile, to about 1e-6, in a third of the time of JAX's `ndtri`."""
    radius = jnp.sqrt(-2 * log_of_uniform(jnp.abs(tail)))
    below = polynomial(1 / radius - 0.5, _NORMAL_QUANTILE) - radius
    return jnp.where(tail > 0, below, -below)


def tail_of(variate: Array) -> Tail:
    """The inverse of `normal`."""
    beyond = jax.lax.erfc(jnp.abs(variate).astype(jnp.float32) * np.float32(0.5**0.5)) / 2
    return jnp.where(variate > 0, -beyond, beyond)


def uniform(tail: Array) -> Array:
    return jnp.where(tail > 0, tail, 1 + tail)


def one_minus_exp(x: Array) -> Array:
    """1 − e⁻ˣ for x ≥ 0. XLA does not vectorise `expm1` in double precision."""
    series = x * polynomial(x, [1, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720, 1 / 5040])
    return jnp.where(x < 0.05, series, 1 - jnp.exp(-x))


def poisson(tail: Tail, mean: Array) -> Array:
    return _count(tail, mean, None)


def binomial(tail: Tail, trials: Array, chance: Array) -> Array:
    """The successes among `trials`. Where they are the rule, the failures are counted."""
    likely = chance > 0.5
    rarer = jnp.where(likely, 1 - chance, chance)
    count = jnp.minimum(_count(jnp.where(likely, -tail, tail), trials * rarer, rarer), trials)
    return jnp.where(likely, trials - count, count)


def _count(tail: Tail, mean: Array, chance: Array | None) -> Array:
    """A binomial count with a `chance` of at most a half or, without one, a Poisson count."""
    p = 0.0 if chance is None else chance
    large = mean >= EXACT_BELOW
    # The chance of no event is at least 1 − mean.
    surely_none = jnp.where(tail > 0, 1 - tail.astype(mean.dtype), -tail.astype(mean.dtype)) > mean
    # Each method is skipped where no entry needs it, which leaves every entry's result as it is.
    by_expansion = either(
        _anywhere(large), lambda: _by_expansion(tail, mean, p), lambda: jnp.zeros_like(mean)
    )
    by_summing = either(
        _anywhere(~large & ~surely_none),
        lambda: _by_summing(tail, jnp.where(large, 0, mean), p),
        lambda: jnp.zeros_like(mean),
    )
    return jnp.where(large, by_expansion, by_summing)


def _anywhere(marked: Array) -> Array:
    return eqxi.unvmap_any(marked.any())


def _by_expansion(tail: Tail, mean: Array, chance: Array | float) -> Array:
    w = normal(tail)
    p = jnp.asarray(chance, jnp.float32)
    q = 1 - p
    sd = jnp.sqrt(mean.astype(jnp.float32) * q)
    square = w * w
    terms = [
        (2 + 2 * p + (q - p) * square) * (1 / 6),
        w * (14 * p * q - 2 - (1 + 2 * p * q) * square) * (1 / 72),
        (p - q) * (2 + p * q) * (16 - square * (7 + 3 * square)) * (1 / 1620),
    ]
    # Only the deviation is in single precision, so a mean of 10⁹ keeps its last digit.
    deviation = sd * w + polynomial(1 / sd, terms)
    return jnp.maximum(jnp.floor(mean + deviation.astype(mean.dtype)), 0)


def _by_summing(tail: Tail, mean: Array, p: Array | float) -> Array:
    """The count at which the masses, added up, pass the uniform.

    The search carries only one number, since XLA would make a pass for each of several. While it
    goes on at k, that is what remains of the uniform, in units of the mass at k. Once it has ended,
    it is −1 − the count.
    """
    by_failure = 1 / (1 - p)
    # The mass at k + 1 over that at k is (mean − kp)/((k + 1)(1 − p)), or scale/(k + 1) − odds.
    scale = (mean + p) * by_failure
    odds = p * by_failure

    def onward(remaining: Array, first: Array | float, terms: int) -> Array:
        mass = jnp.ones_like(remaining)
        total = jnp.zeros_like(remaining)
        count = total + first
        for k in (first + more for more in range(terms)):
            total = total + mass
            count = count + jnp.where(remaining > total, 1.0, 0.0)
            mass = mass * (scale * (1 / (k + 1)) - odds)
        goes_on = (remaining > total) & (mass > 0)
        following = jnp.where(goes_on, (remaining - total) / mass, -1 - count)
        return jnp.where(remaining < 0, remaining, following)

    exponent = mean * _log_ratio(p) if isinstance(p, Array) else mean
    nobody = jnp.exp(-exponent)
    signed = tail.astype(mean.dtype)
    beyond = jnp.where(signed > 0, signed - nobody, one_minus_exp(exponent) + signed)
    beyond = beyond * (1 - _ROUNDING_UNITS * epsilon())
    remaining = jnp.where(beyond > 0, beyond / (nobody * mean * by_failure), -1)
    ended = onward(remaining, 1.0, _FIRST_TERMS)
    if is_accelerated():
        firsts = jnp.arange(1 + _FIRST_TERMS, _MOST_TERMS, _MORE_TERMS, dtype=mean.dtype)
        ended, _ = jax.lax.scan(lambda x, k: (onward(x, k, _MORE_TERMS), None), ended, firsts)
    else:
        _, ended = jax.lax.while_loop(
            lambda search: (search[0] < _MOST_TERMS) & _anywhere(search[1] >= 0),
            lambda search: (search[0] + _MORE_TERMS, onward(search[1], search[0], _MORE_TERMS)),
            (jnp.array(1.0 + _FIRST_TERMS, mean.dtype), ended),
        )
    return jnp.where(ended < 0, -1 - ended, _MOST_TERMS)


def _log_ratio(p: Array) -> Array:
    """−log(1 − p)/p for p ≤ ½, as the series of 2 artanh(p/(2 − p)), which stays vectorised."""
    inverse = 1 / (2 - p)
    return 2 * inverse * polynomial((p * inverse) ** 2, [1 / (2 * n + 1) for n in range(13)])


def gamma(tails: Sequence[Tail], shape: Array) -> tuple[Array, Array]:
    """A gamma variate of mean 1 from `GAMMA_UNIFORMS` uniforms, and its logarithm.

    G(a) = G(a + 1)·U^(1/a) is exact, and three such steps raise any shape to 3 or more. There the
    cube root is nearly normal, and these are the terms of its Cornish–Fisher expansion.
    """
    a = shape.astype(jnp.float32)
    first, *others = tails
    w = normal(first)
    square = w * w
    raised = a + len(others)
    terms = [
        1.0,
        w * (1 / 3),
        -1 / 9,
        w * (3 - square) * (1 / 324),
        polynomial(square, [-7, 4, 1]) * (1 / 1215),
        w * polynomial(square, [45, 40, 3]) * (-1 / 23328),
        polynomial(square, [363, 402, 90, 1]) * (1 / 229635),
    ]
    root = jnp.maximum(polynomial(1 / jnp.sqrt(raised), terms), 1e-3)
    before = root**3 * (raised / a)
    lowering = sum(log_of_uniform(uniform(each)) / (a + step) for step, each in enumerate(others))
    value = before * jnp.exp(lowering)
    return value.astype(shape.dtype), (jnp.log(before) + lowering).astype(shape.dtype)
