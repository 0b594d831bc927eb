"""Whether a function is smooth enough at a zero of its argument for its slope there to count."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .arrays import epsilon, floats
from .tracing.jaxprs import uses

_NEAR_ZERO = (1e-14, 1e-22, 1e-30)
"""Distances that are too small for curvature to show, yet normal numbers in float32."""
_CHOICES = frozenset(
    {"max", "min", "clamp", "abs", "sign", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "argmax", "argmin"}
)
"""Code without these operations has no kink, and is spared the time to compile a search for one."""


def is_lipschitz(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    """Whether `function` is zero at `x` and grows no faster than linearly along `direction`."""
    sizes = floats([0, 1e-2, 1e-4, 1e-6, 1e-8])
    at_zero, *values = jnp.abs(jax.vmap(lambda size: function(x + size * direction))(sizes))
    # A rate may switch between two of these sizes, so any pair of them will do.
    far, near = jnp.stack(values[:-1]), jnp.stack(values[1:])
    linear = (near <= 0.03 * far) & (at_zero[None] <= 0.05 * near)
    return linear.any(axis=0).all() & ~is_steep(function, x)


def is_steep(function: Callable[[Array], Array], x: Array) -> Array:
    """Whether the slope of `function` has no bound as the zeros of `x` are approached from above.

    At zero itself, autodiff gives a root or a power below one the slope 0.
    """
    zeros = (x == 0).astype(float)
    far, middle, near = _slopes(function, x, zeros, _NEAR_ZERO)
    last_change = jnp.abs(near - middle)
    settles = last_change < 0.99 * jnp.abs(middle - far)
    return (~settles & (last_change > 100 * epsilon() * jnp.abs(far).max(initial=0))).any()


def is_kinked(function: Callable[[Array], Array], x: Array, parts: ArrayLike) -> Array:
    """Whether the slope that autodiff gives at the zeros of `x` is not the slope just above them.

    At I = 0, it gives max(I, 0) the slope ½, and where(I > 0, I, 0) the slope 0. Each row of
    `parts` marks entries that rise together. The others stay, so a guard against an empty group,
    as in SI/where(N > 0, N, 1), is no kink.
    """
    if not uses(jax.make_jaxpr(function)(x).jaxpr, _CHOICES):
        return jnp.array(False)

    def along(part: Array) -> Array:
        far, middle, near, at_zero = _slopes(function, x, (x == 0) * part, (*_NEAR_ZERO, 0.0))
        last_change = jnp.abs(near - middle)
        # The slope of a power such as I**1.01 is still on its way, as a geometric series.
        shrinks = last_change < 0.99 * jnp.abs(middle - far)
        ratio = jnp.where(shrinks, last_change / jnp.abs(middle - far), 0)
        to_come = last_change * ratio / (1 - ratio)
        rounding = 100 * epsilon() * jnp.abs(far).max(initial=0)
        settles = shrinks | (last_change <= rounding)
        return (settles & (jnp.abs(near - at_zero) > 2 * to_come + rounding)).any()

    return jax.vmap(along)(floats(parts)).any()


def _slopes(
    function: Callable[[Array], Array], x: Array, direction: Array, distances: tuple[float, ...]
) -> Array:
    def slope(distance: Array) -> Array:
        return jax.jvp(function, (x + distance * direction,), (direction,))[1]

    return jax.vmap(slope)(floats(distances))
