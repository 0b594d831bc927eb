"""A model linearised at one state, one time and one setting of its drivers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.structure.environment import can_strike, nearby
from jaxepi.numerics.arrays import Time, epsilon, floats, frozen
from jaxepi.numerics.linalg.spectral import left_null_space

from .equilibrium import LEAK, leak_through_noise, vanishes


class Coefficients(NamedTuple):
    """Drift, noise and jumps, each with its derivative.

    Attributes:
        jump_rates: zero for jumps that come at stops.
        jump_strikes: whether each comes at random, here or nearby.
        jump_shifts: how far each jump moves the state itself.
        noise_vanishes: whether the noise is zero here, and at most linear in the distance.
        overdrawn: whether an event takes more than there is, here or nearby.
    """

    drift: Vector
    jacobian: Float[Array, "size size"]
    amplitudes: Float[Array, " noises"]
    directions: Float[Array, "size noises"]
    gains: Float[Array, "noises size"]
    jump_rates: Float[Array, " jumps"]
    jump_strikes: Bool[Array, " jumps"]
    jump_shifts: Float[Array, "jumps size"]
    jump_matrices: Float[Array, "jumps size size"]
    noise_vanishes: Bool[Array, ""]
    overdrawn: Bool[Array, ""]


def linearise_at(sde: SDE, x: Vector, t: Time) -> Coefficients:
    dynamics = sde.dynamics

    def between_jumps(x: Vector) -> Vector:
        y = dynamics.unpack(x)
        return dynamics.pack(dynamics.compensated(t, y, dynamics.drift(t, y)))

    def jumped(x: Vector) -> Float[Array, "jumps size"]:
        states = [dynamics.pack(each.state) for each in dynamics.effects(t, dynamics.unpack(x))]
        return jnp.stack(states) if states else jnp.zeros((0, len(x)))

    still, point = frozen((sde, x))
    alarms = [
        effect.state[alarm.slot][0] > 0
        for effect in still.dynamics.effects(t, dynamics.unpack(nearby(point)))
        for alarm in dynamics.alarms()
    ]
    return Coefficients(
        drift=between_jumps(x),
        jacobian=jax.jacfwd(between_jumps)(x),
        amplitudes=sde.amplitudes(x, t),
        directions=sde.directions(x, t),
        gains=jax.jacfwd(sde.amplitudes)(x, t),
        jump_rates=floats([each.rate for each in dynamics.effects(t, dynamics.unpack(x))]),
        jump_strikes=can_strike(still.dynamics, point, t),
        jump_shifts=jumped(x) - x[None],
        jump_matrices=jax.jacfwd(jumped)(x),
        noise_vanishes=vanishes(lambda x: still.amplitudes(x, t), point, jnp.ones(len(x))),
        overdrawn=jnp.array(alarms, dtype=bool).any(),
    )


def conserved_throughout(
    systems: Coefficients, factor: Float[Array, "noises motions"] | None
) -> Float[Array, "size size"]:
    """Orthonormal columns for the totals that all these stacked systems conserve, or zeros."""
    conserved = left_null_space(systems.jacobian[0])
    speed = jnp.maximum(jnp.abs(systems.jacobian).max(), epsilon())
    movers = (
        systems.jacobian / speed,
        systems.jump_matrices - jnp.eye(len(conserved))[None, None],
    )
    leak = jnp.stack([jnp.abs(conserved.T @ each).max(initial=0) for each in movers]).max()
    through_noise = jax.vmap(leak_through_noise, (None, 0, 0, 0, None))(
        conserved, systems.directions, systems.amplitudes, systems.gains, factor
    )
    return jnp.where(jnp.maximum(leak, through_noise.max()) > LEAK, 0, conserved)
