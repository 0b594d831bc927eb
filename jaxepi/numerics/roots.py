"""The first root of a scalar function along a sequence of trials, with an implicit derivative.

Optimistix does not serve here. Its one bracketing method is bisection, which takes five times as
many values, each a matrix equation or a whole period. It widens a bracket by doubling, which
could step over the first of two roots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .arrays import Scalar, epsilon, floats, select

_MOST_NARROWINGS = 120
_FAST_NARROWINGS = 12
"""A smooth function is solved in so many. Later bisections ensure progress if it jumps."""


class Root(NamedTuple):
    """Where a search ended, whether that is a root, and how many trials it took to pass it."""

    value: Scalar
    found: Bool[Array, ""]
    trials: Int[Array, ""]


class _Search(NamedTuple):
    """The last two points with their values. Once `bracketed`, those have opposite signs."""

    old: Scalar
    f_old: Scalar
    new: Scalar
    f_new: Scalar
    bracketed: Bool[Array, ""]
    trials: Int[Array, ""]
    narrowings: Int[Array, ""]
    size: Scalar


def first_root(
    function: Callable[[Scalar], Scalar],
    start: Scalar,
    trial: Callable[[Scalar], Scalar],
    most_trials: Array | int,
) -> Root:
    """Go from `start` through the trials until `function` is no longer negative, then narrow.

    The narrowing is the Anderson–Björck variant of regula falsi. Nothing is differentiated.

    Args:
        start: a point at which the function is known to be negative.
        trial: gives the next point to try, from the number of trials so far.
    """

    def unfinished(search: _Search) -> Array:
        wide = jnp.abs(search.new - search.old) > epsilon() ** 0.8 * search.size
        unsolved = wide & (jnp.abs(search.f_new) > epsilon() ** 0.85)
        narrowing = unsolved & (search.narrowings < _MOST_NARROWINGS)
        widening = (search.trials < most_trials) & ~jnp.isnan(search.f_new)
        return jnp.where(search.bracketed, narrowing, widening)

    def advance(search: _Search) -> _Search:
        point = jnp.where(search.bracketed, _inside(search), trial(search.trials.astype(float)))
        value = function(point)
        widened = search._replace(
            old=search.new,
            f_old=search.f_new,
            new=point,
            f_new=value,
            bracketed=value >= 0,
            trials=search.trials + 1,
            size=jnp.maximum(jnp.abs(search.new), jnp.abs(point)),
        )
        return select(search.bracketed, _narrowed(search, point, value), widened)

    first = _Search(
        old=start,
        f_old=floats(-1),
        new=start,
        f_new=floats(-1),
        bracketed=jnp.array(False),
        trials=jnp.int32(0),
        narrowings=jnp.int32(0),
        size=floats(0),
    )
    end = jax.lax.while_loop(unfinished, advance, first)
    return Root(end.new, end.bracketed, end.trials)


def _inside(search: _Search) -> Scalar:
    secant = search.new - search.f_new * (search.new - search.old) / (search.f_new - search.f_old)
    slow = (search.narrowings > _FAST_NARROWINGS) & (search.narrowings % 3 != 0)
    return jnp.where(slow | ~jnp.isfinite(secant), (search.old + search.new) / 2, secant)


def _narrowed(search: _Search, point: Scalar, value: Scalar) -> _Search:
    crossed = (value > 0) != (search.f_new > 0)
    shrink = 1 - value / search.f_new
    f_kept = search.f_old * jnp.where(shrink > 0, shrink, 0.5)
    return search._replace(
        old=jnp.where(crossed, search.new, search.old),
        f_old=jnp.where(crossed, search.f_new, f_kept),
        new=point,
        f_new=value,
        narrowings=search.narrowings + 1,
    )


def implicit(function: Callable[[Scalar], Scalar], root: Scalar) -> Scalar:
    """`root`, differentiable in whatever `function` closes over."""
    return jax.lax.custom_root(
        function,
        jax.lax.stop_gradient(root),
        lambda _, known: known,
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )
