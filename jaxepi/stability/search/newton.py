"""Safeguarded Newton steps on a margin that is known only to within its standard error.

Optimistix's root finders take every value as exact, and cannot ask for more paths at the same
point. Here a bracket narrows only on a significant sign, and the root comes with an error.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.numerics.arrays import Scalar, epsilon
from jaxepi.stability.sampling.replicates import Estimate, Estimates

from .state import ROOT, SIGNIFICANT, Search

SCAN_RATIO = 1.5
"""The most by which the scale grows in one round. Two roots closer than this can be missed."""
BRACKET_SLACK = 1.25
"""By this factor a bracket is widened when the effort changes, since the root moves with it."""


def newton_root(scale: Scalar, estimates: Estimates) -> Estimate:
    """One Newton step from `scale`. It is taken in the variance, where margins are near linear."""
    slope = estimates.slope
    root = jnp.sqrt(jnp.maximum(scale**2 - 2 * scale * estimates.value.mean / slope.mean, 0))
    sampling = jnp.hypot(estimates.error, (root - scale) * slope.error) / jnp.abs(slope.mean)
    curvature = (root - scale) ** 2 / scale
    rounding = epsilon() ** 0.75 * scale
    return Estimate(mean=root, error=sampling + curvature + rounding)


def clearly_below_root(search: Search, estimates: Estimates) -> Bool[Array, ""]:
    """Whether the margin surely still has the sign that it has without noise."""
    return sign_is_clear(estimates) & _below_root(search, estimates)


def narrowed(search: Search, estimates: Estimates) -> Search:
    """The search with one end of its bracket moved to its scale, if the sign there is clear."""
    clear = sign_is_clear(estimates)
    below = _below_root(search, estimates)
    return search.change(
        low=jnp.where(clear & below, search.scale, search.low),
        high=jnp.where(clear & ~below, search.scale, search.high),
    )


def known_bracket(search: Search, estimates: Estimates) -> Float[Array, " 2"]:
    """Where the root lies, from the signs that were clear and, close to it, from a Newton step."""
    # The scan learns the sign without noise from these very estimates.
    signs = narrowed(search, estimates)
    by_signs = jnp.where(search.scale > 0, jnp.stack([signs.low, signs.high]), search.known)
    root = newton_root(search.scale, estimates)
    by_step = root.mean + SIGNIFICANT * root.error * jnp.array([-1.0, 1.0])
    inside = (by_step[0] > by_signs[0]) & (by_step[1] < by_signs[1])
    sloped = jnp.abs(estimates.slope.mean) > SIGNIFICANT * estimates.slope.error
    return jnp.where((search.phase == ROOT) & inside & sloped, by_step, by_signs)


def next_scale(search: Search, estimates: Estimates) -> Scalar:
    """Newton's step if it stays in the bracket, and otherwise halfway to the end it heads for."""
    root = newton_root(search.scale, estimates).mean
    high = jnp.minimum(search.high, SCAN_RATIO * search.scale)
    slopes_to_root = (estimates.slope.mean > 0) == search.rising
    usable = slopes_to_root & (root > search.low) & (root < high)
    end = jnp.where(_below_root(search, estimates), high, search.low)
    return jnp.where(usable, root, (search.scale + end) / 2)


def sign_is_clear(estimates: Estimates) -> Bool[Array, ""]:
    return jnp.abs(estimates.value.mean) > SIGNIFICANT * estimates.error


def _below_root(search: Search, estimates: Estimates) -> Bool[Array, ""]:
    return (estimates.value.mean < 0) == search.rising
