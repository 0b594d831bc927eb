"""Looking at a model in several states of its drivers, rather than at rest alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.models.components.base import AbstractComponent
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Role, Vector
from jaxepi.numerics.arrays import Scalar, Time, Tree, epsilon, floats
from jaxepi.numerics.programs.compiling import shapes_only

from .size import fastest_rate

_SMALL_SHARE = 1e-6
"""A small deviation from a state, as a share of its largest entry."""


@shapes_only
def has_jumps(dynamics: Dynamics) -> bool:
    """Whether any component makes a jump in the state, at a stop or at random."""
    return bool(dynamics.effects(0.0, dynamics.start()))


def jumps_at_random(dynamics: Dynamics) -> bool:
    """Whether a model has switching or random events, which remain however small its noise."""
    return bool(dynamics.named(lambda component: component.random and not component.smooth))


def _at_rest(dynamics: Dynamics) -> State:
    resting = dynamics.complete(0.0, dynamics.initial)
    return {key: resting[key] for key in dynamics.layout.only(Role.environment).keys}


def variations(dynamics: Dynamics, reach: Scalar | float) -> list[tuple[AbstractComponent, State]]:
    """The drivers' slots with one driver at a time away from rest, each with that driver.

    Args:
        reach: how many standard deviations a smooth driver moves. Chains take every regime.
    """
    rest = _at_rest(dynamics)
    return [
        (component, rest | setting)
        for site, component in dynamics.components()
        for setting in component.settings(site, floats(reach))
    ]


def environments(dynamics: Dynamics, reach: Scalar | float = 1.0) -> list[State]:
    """The drivers' slots at rest, and then in each of `variations`."""
    return [_at_rest(dynamics), *(setting for _, setting in variations(dynamics, reach))]


def in_each(function: Callable[[State], Tree], settings: list[State]) -> Tree:
    """`function` of each setting, stacked on a first axis. It is compiled once."""
    if len(settings) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(settings[0]))
    return jax.lax.map(function, jax.tree.map(lambda *rows: jnp.stack(rows), *settings))


def nearby(x: Vector) -> Vector:
    """A packed state with a little more in every entry."""
    return x + _SMALL_SHARE * jnp.maximum(jnp.abs(x).max(), epsilon())


def can_strike(dynamics: Dynamics, x: Vector, t: Time) -> Bool[Array, " jumps"]:
    """Which of the `effects` have a rate above zero, at `x` or as soon as the state leaves it."""
    rates = [[e.rate for e in dynamics.effects(t, dynamics.unpack(at))] for at in (x, nearby(x))]
    return (floats(rates) > 0).any(axis=0)


def jumps_move(dynamics: Dynamics, x: Vector) -> Bool[Array, ""]:
    """Whether a change of regime, or a random event, would move the packed state `x`."""
    rounding = epsilon() ** 0.5 * jnp.abs(x).max()

    def drift_and_shift(setting: State) -> tuple[Vector, Array]:
        held = dynamics.without_compensated().holding(setting)
        effects = held.effects(0.0, held.unpack(x))
        shifts = [
            jnp.where(possible, jnp.abs(held.pack(effect.state) - x).max(), 0)
            for effect, possible in zip(effects, can_strike(held, x, 0.0), strict=True)
        ]
        return held.field(x), jnp.stack([floats(0), *shifts]).max()

    drifts, shifts = in_each(drift_and_shift, environments(dynamics, reach=0))
    fastest = fastest_rate(dynamics, x)
    return (jnp.abs(drifts - drifts[:1]).max() > rounding * fastest) | (shifts.max() > rounding)
