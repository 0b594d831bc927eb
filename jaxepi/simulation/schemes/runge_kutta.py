"""The solution without noise at a fixed step, which both modes of differentiation pass through."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...models.dynamics import Dynamics
from ...models.flows import State, transfer
from ...models.layout import Vector
from ...models.sde import SDE, Increment
from ...numerics.arrays import Scalar, floats
from .base import AbstractScheme

_NODES = (0, 1 / 2, 1 / 2, 1)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RungeKutta(AbstractScheme):
    """The classical method of order 4. Drivers stand still, and no condition fires.

    An adaptive solver would not do for a linearisation: with nobody infected it sees no error in
    the infected, however fast a few of them would change.

    Attributes:
        infectivity: a factor on new infections where they arrive, as R0's definition needs.
    """

    infectivity: Scalar = eqx.field(default=1.0, converter=floats)

    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        dynamics = sde.dynamics.holding(y)
        x = dynamics.pack(y)

        def stage(slope: Vector, tableau: tuple[Array, Array]) -> tuple[Vector, Vector]:
            node, weight = tableau
            slope = self._field(dynamics, x + node * length * slope, node * length)
            return slope, weight * slope

        _, slopes = jax.lax.scan(stage, jnp.zeros_like(x), (floats(_NODES), floats(_WEIGHTS)))
        return y | dynamics.unpack(x + length * slopes.sum(axis=0))

    def _field(self, dynamics: Dynamics, x: Vector, t: Scalar) -> Vector:
        y = dynamics.unpack(x)
        infections = [flow for flow in dynamics.flows(t, y) if flow.infection]
        arrivals = [dataclasses.replace(flow.link, source=None) for flow in infections]
        new = dynamics.pack(transfer(arrivals, [flow.rate for flow in infections], y))
        return dynamics.field(x, t) + (self.infectivity - 1) * new
