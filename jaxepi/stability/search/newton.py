"""Safeguarded Newton steps on a margin that is known only to within its standard error.

Optimistix's root finders take every value as exact, and cannot ask for more paths at the same
point. Here a bracket narrows only on a significant sign, and the root comes with an error.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...numerics.arrays import Scalar, epsilon
from ..replicates import Estimate, Reading
from .state import ROOT, SIGNIFICANT, Search

SCAN_RATIO = 1.5
"""The most by which the scale grows in one round. Two roots closer than this can be missed."""
BRACKET_SLACK = 1.25
"""By this factor a bracket is widened when the effort changes, since the root moves with it."""


def newton_root(scale: Scalar, reading: Reading) -> Estimate:
    """One Newton step from `scale`. It is taken in the variance, where margins are near linear."""
    slope = reading.slope
    root = jnp.sqrt(jnp.maximum(scale**2 - 2 * scale * reading.value.mean / slope.mean, 0))
    sampling = jnp.hypot(reading.error, (root - scale) * slope.error) / jnp.abs(slope.mean)
    curvature = (root - scale) ** 2 / scale
    rounding = epsilon() ** 0.75 * scale
    return Estimate(mean=root, error=sampling + curvature + rounding)


def clearly_below_root(search: Search, reading: Reading) -> Bool[Array, ""]:
    """Whether the margin surely still has the sign that it has without noise."""
    return sign_is_clear(reading) & _below_root(search, reading)


def narrowed(search: Search, reading: Reading) -> Search:
    """The search with one end of its bracket moved to its scale, if the sign there is clear."""
    clear = sign_is_clear(reading)
    below = _below_root(search, reading)
    return search.change(
        low=jnp.where(clear & below, search.scale, search.low),
        high=jnp.where(clear & ~below, search.scale, search.high),
    )


def known_bracket(search: Search, reading: Reading) -> Float[Array, " 2"]:
    """Where the root lies, from the signs that were clear and, close to it, from a Newton step."""
    # The scan learns the sign without noise from this very reading.
    signs = narrowed(search, reading)
    by_signs = jnp.where(search.scale > 0, jnp.stack([signs.low, signs.high]), search.known)
    root = newton_root(search.scale, reading)
    by_step = root.mean + SIGNIFICANT * root.error * jnp.array([-1.0, 1.0])
    inside = (by_step[0] > by_signs[0]) & (by_step[1] < by_signs[1])
    sloped = jnp.abs(reading.slope.mean) > SIGNIFICANT * reading.slope.error
    return jnp.where((search.phase == ROOT) & inside & sloped, by_step, by_signs)


def next_scale(search: Search, reading: Reading) -> Scalar:
    """Newton's step if it stays in the bracket, and otherwise halfway to the end it heads for."""
    root = newton_root(search.scale, reading).mean
    high = jnp.minimum(search.high, SCAN_RATIO * search.scale)
    slopes_to_root = (reading.slope.mean > 0) == search.rising
    usable = slopes_to_root & (root > search.low) & (root < high)
    end = jnp.where(_below_root(search, reading), high, search.low)
    return jnp.where(usable, root, (search.scale + end) / 2)


def sign_is_clear(reading: Reading) -> Bool[Array, ""]:
    return jnp.abs(reading.value.mean) > SIGNIFICANT * reading.error


def _below_root(search: Search, reading: Reading) -> Bool[Array, ""]:
    return (reading.value.mean < 0) == search.rising
