"""Fixed steps of the stochastic differential equation, by a Diffrax solver."""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ...errors import unknown
from ...models.components.base import Normals
from ...models.dynamics import Dynamics
from ...models.flows import State
from ...models.sde import SDE, Increment
from ...numerics.arrays import Scalar, without_derivative
from .base import AbstractScheme
from .solvers import solver_named, step_terms

_FIRING_MEMORY = 0.99
"""An event on the state remembers its firings for about a hundred steps."""


class Diffusion(AbstractScheme):
    """A solver moves the compartments while the components stand still. Those then follow.

    States are carried unclipped and are clipped as they are read, so one pass over them tells
    whether they went negative.
    """

    noisy: ClassVar[bool] = True
    solver: diffrax.AbstractSolver
    clip: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        solver: str | diffrax.AbstractSolver = "euler",
        negative: str | None = None,
    ) -> "Diffusion":
        """With `solver` and `negative` as in `simulate`."""
        if negative not in (None, "keep", "clip"):
            raise unknown("treatment of negative values", negative, ("keep", "clip"))
        centred = any(noise.centred for noise in dynamics.model.noises)
        return cls(solver_named(solver), clip=negative == "clip" or not (negative or centred))

    def read(self, dynamics: Dynamics, y: State) -> State:
        limited = dynamics.layout.nonnegative if self.clip else []
        return y | {name: jnp.where(y[name] < 0, 0, y[name]) for name in limited}

    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        dynamics = sde.dynamics
        zero = jnp.zeros_like(length)
        terms = step_terms(increment)
        y = self.read(dynamics, y)
        memory = self.solver.init(terms, zero, length, y, sde)
        moved = self.solver.step(terms, zero, length, y, sde, memory, False)[0]
        return moved | dynamics.follow(length, prepared, y, self.read(dynamics, moved))

    def finish(
        self, sde: SDE, length: Scalar, y: State, normals: Normals, prepared: list[PyTree]
    ) -> State:
        dynamics = sde.dynamics

        def move_components(y: State) -> State:
            y = dynamics.advance(length, y, prepared, normals, sde.scale)
            return dynamics.react(length, y, _FIRING_MEMORY)

        y = self.act(dynamics, y, move_components)
        obstacle = self.obstacle_to_gradient(dynamics)
        return y if obstacle is None else without_derivative(y, obstacle)

    def obstacle_to_gradient(self, dynamics: Dynamics) -> str | None:
        triggered = dynamics.named(lambda component: component.triggered)
        if not triggered:
            return None
        return (
            f"the event '{triggered[0]}' fires on a condition, and at a fixed step its time has no "
            "gradient. Use the trajectory likelihood, which finds that time, or state the event "
            "as a flow with a smooth switch such as tanh."
        )
