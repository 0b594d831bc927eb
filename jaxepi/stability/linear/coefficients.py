"""A model linearised at one state, one time and one setting of its drivers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.structure.environment import can_strike, nearby
from jaxepi.models.structure.size import group_sizes, is_large
from jaxepi.numerics.arrays import Scalar, Time, epsilon, floats, frozen
from jaxepi.numerics.linalg.spectral import left_null_space

from .equilibrium import LEAK, leak_through_noise, noise_rate, vanishes


class Coefficients(NamedTuple):
    """Drift, noise and jumps, each with its derivative along some `Probes`.

    Attributes:
        directions: those of the noises. A sketch has none.
        jump_rates: zero for jumps that come at stops.
        jump_strikes: whether each comes at random, here or nearby.
        jump_shifts: how far each jump moves the state itself.
        noise_vanishes: whether the noise is zero here, and at most linear in the distance.
        overdrawn: whether an event takes more than there is, here or nearby.
    """

    drift: Vector
    jacobian: Float[Array, "size probes"]
    amplitudes: Float[Array, " noises"]
    directions: Float[Array, "size noises"]
    gains: Float[Array, "noises probes"]
    jump_rates: Float[Array, " jumps"]
    jump_strikes: Bool[Array, " jumps"]
    jump_shifts: Float[Array, "jumps size"]
    jump_matrices: Float[Array, "jumps size probes"]
    noise_vanishes: Bool[Array, ""]
    overdrawn: Bool[Array, ""]

    @property
    def noise_rate(self) -> Scalar:
        if self.directions.shape[1] == len(self.gains):
            return noise_rate(self.directions, self.gains)
        return frozen(jnp.sum(self.gains**2, axis=1).max(initial=0))


class Probes(NamedTuple):
    """The directions along which derivatives are taken. By default they are all of a state's.

    A *sketch* of a large model takes only one for each compartment or other row of the state. It
    moves that row in every group, by the group's size. That shows what depends on what, and about
    how fast, at a cost that is in proportion to the state.

    Attributes:
        sizes: for a sketch, those of the groups.
    """

    sizes: Float[Array, " groups"] | None = None

    @classmethod
    def suiting(cls, sde: SDE, x: Vector) -> "Probes":
        if not is_large(sde.dynamics):
            return cls()
        # Unequal steps keep a difference between groups from hiding.
        return cls(group_sizes(sde.dynamics, x) * jnp.linspace(0.9, 1.1, sde.dynamics.groups))

    def jacobian(self, function: Callable[[Vector], Array], x: Vector) -> Array:
        """With the probes on a last axis. The results of `function` must run over the groups."""
        if (sizes := self.sizes) is None:
            return jax.jacfwd(function)(x)

        def along(row: Array) -> Array:
            slopes = jax.jvp(function, (x,), (jnp.outer(row, sizes).ravel(),))[1]
            scales = jnp.tile(sizes, slopes.shape[-1] // len(sizes))
            return slopes / jnp.broadcast_to(scales, slopes.shape)

        return jnp.moveaxis(jax.lax.map(along, jnp.eye(len(x) // len(sizes))), 0, -1)

    def among(self, entries: np.ndarray) -> np.ndarray:
        """Which probes move these `entries` of the state."""
        return entries if self.sizes is None else entries[:: len(self.sizes)]

    def blocks(self, jacobian: Float[Array, "size probes"]) -> Float[Array, "blocks probes probes"]:
        """The square matrices that it consists of: one for each group of a sketch, or itself."""
        probes = jacobian.shape[1]
        return jnp.swapaxes(jacobian.reshape(probes, -1, probes), 0, 1)

    def square(self, jacobian: Float[Array, "size probes"]) -> Float[Array, "probes probes"]:
        """The Jacobian itself, or that of the mean group."""
        return self.blocks(jacobian).mean(axis=0)


def linearise_at(sde: SDE, x: Vector, t: Time, probes: Probes | None = None) -> Coefficients:
    dynamics = sde.dynamics
    probes = probes or Probes()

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
        jacobian=probes.jacobian(between_jumps, x),
        amplitudes=sde.amplitudes(x, t),
        directions=sde.directions(x, t) if probes.sizes is None else jnp.zeros((len(x), 0)),
        gains=probes.jacobian(lambda x: sde.amplitudes(x, t), x),
        jump_rates=floats([each.rate for each in dynamics.effects(t, dynamics.unpack(x))]),
        jump_strikes=can_strike(still.dynamics, point, t),
        jump_shifts=jumped(x) - x[None],
        jump_matrices=probes.jacobian(jumped, x),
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
