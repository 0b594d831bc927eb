"""Values that are known only to lie in an interval, such as a count below 5."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.numerics.accelerator import either
from jaxepi.numerics.arrays import Scalar

from .base import AbstractObservation, Snapshot

_MOST_COUNTS = 2000
"""The widest interval of counts. It is added up term by term, for each particle."""
_LEAST_TAIL_TERMS = 32
_SMALL_TAIL = 1e-5
"""Below this chance, one minus the rest has too few digits, and the tail itself is added up."""
_FAR = 40.0
"""So many standard deviations past the other end stand for an open end."""
_NOTHING = -1e30


def terms_needed(observation: AbstractObservation, low: np.ndarray, high: np.ndarray) -> int:
    """How many counts `log_chance` must add up for these intervals. It is 1 for other values."""
    if not (observation.counts or observation.normal_errors):
        raise InputError(
            f"{type(observation).__name__} cannot take censored values. Use a distribution of "
            "counts, or a normal or log-normal one."
        )
    if not observation.counts:
        return 1
    terms = np.where(np.isinf(high), np.maximum(low, _LEAST_TAIL_TERMS), high - low + 1).max()
    if terms > _MOST_COUNTS:
        raise InputError(
            f"a censored count spans {terms:,.0f} values, above the limit of {_MOST_COUNTS:,}. Mark"
            " it as missing, or use the normal distribution."
        )
    return int(terms)


def log_chance(
    observation: AbstractObservation, low: Scalar, high: Scalar, seen: Snapshot, terms: int
) -> Scalar:
    """The log probability of a value from `low` to `high`, both included."""
    if not observation.counts:
        first, last, variance = residual_limits(observation, low, high, seen)
        possible = jnp.isfinite(observation.log_density(_inside(low, high), seen))
        sd = jnp.sqrt(jnp.where(possible, variance, 1))
        return jnp.where(possible, truncated_normal(first, last, sd)[0], -jnp.inf)

    def added_up(first: Scalar, last: Scalar) -> Scalar:
        counts = first + jnp.arange(float(terms))
        masses = jax.vmap(observation.log_density, (0, None))(counts, seen)
        return jax.nn.logsumexp(jnp.where((counts <= last) & (masses > _NOTHING), masses, _NOTHING))

    def open_ended() -> Scalar:
        rest = -jnp.expm1(added_up(jnp.zeros_like(low), low - 1))
        large = rest > _SMALL_TAIL
        return jnp.where(large, jnp.log(jnp.where(large, rest, 1)), added_up(low, high))

    chance = either(jnp.isinf(high), open_ended, lambda: added_up(low, high))
    return jnp.where(chance > _NOTHING / 2, chance, -jnp.inf)


def _inside(low: Scalar, high: Scalar) -> Scalar:
    """An end of the interval that is a value of the distribution."""
    return jnp.where(jnp.isfinite(high), high, low)


def residual_limits(
    observation: AbstractObservation, low: Scalar, high: Scalar, seen: Snapshot
) -> tuple[Scalar, Scalar, Scalar]:
    """The residuals at both ends of an interval, and their variance, as `gaussian` has them.

    An interval from zero takes in all that lies below it.
    """
    margin = 0.5 if observation.counts else 0.0
    inside = _inside(low, high)
    open_below = (low == 0) | jnp.isinf(low)
    first = observation.gaussian(jnp.where(open_below, inside, low - margin), seen)[0]
    last, variance, _ = observation.gaussian(inside + margin, seen)
    return jnp.where(open_below, -jnp.inf, first), jnp.where(high > inside, jnp.inf, last), variance


def truncated_normal(first: Array, last: Array, sd: Array) -> tuple[Scalar, Scalar, Scalar]:
    """For a normal variate about 0 that lies from `first` to `last`: the log chance of that, its
    mean, and its variance as a share of sd²."""
    a = jnp.where(jnp.isinf(first), 0, first) / sd
    b = jnp.where(jnp.isinf(last), 0, last) / sd
    a = jnp.where(jnp.isinf(first), jnp.minimum(b, 0) - _FAR, a)
    b = jnp.where(jnp.isinf(last), jnp.maximum(a, 0) + _FAR, b)
    # The lower tail keeps its digits, so an interval in the upper one is mirrored.
    mirrored = a + b > 0
    a, b = jnp.where(mirrored, -b, a), jnp.where(mirrored, -a, b)
    log_mass = log_ndtr(b) + jnp.log(-jnp.expm1(log_ndtr(a) - log_ndtr(b)))
    at_a, at_b = (jnp.exp(-(x**2 + np.log(2 * np.pi)) / 2 - log_mass) for x in (a, b))
    mean = at_a - at_b
    variance = jnp.clip(1 + a * at_a - b * at_b - mean**2, 0, 1)
    return log_mass, sd * jnp.where(mirrored, -mean, mean), variance
