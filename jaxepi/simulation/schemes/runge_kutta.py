"""The solution without noise at a fixed step, which both modes of differentiation pass through."""

import dataclasses

import equinox as eqx
from jaxtyping import PyTree

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, transfer
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE, Increment
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.runge_kutta import runge_kutta_step

from .base import AbstractScheme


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
        moved = runge_kutta_step(
            lambda x, share: self._field(dynamics, x, share * length), dynamics.pack(y), length
        )
        return y | dynamics.unpack(moved)

    def _field(self, dynamics: Dynamics, x: Vector, t: Scalar) -> Vector:
        y = dynamics.unpack(x)
        infections = [flow for flow in dynamics.flows(t, y) if flow.infection]
        arrivals = [dataclasses.replace(flow.link, source=None) for flow in infections]
        new = dynamics.pack(transfer(arrivals, [flow.rate for flow in infections], y))
        return dynamics.field(x, t) + (self.infectivity - 1) * new
