"""What the loop over time asks of a scheme."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ...models.components.base import Normals
from ...models.dynamics import Dynamics
from ...models.flows import State
from ...models.sde import SDE, Increment
from ...numerics.arrays import Scalar


class AbstractScheme(eqx.Module):
    """Moves one path over a stretch of time that holds no stop.

    The equation's origin is at the start of the stretch, so its length loses no digits to a late
    time. `prepared` is what the components gave for that length.
    """

    noisy: ClassVar[bool] = False
    """Whether it uses random numbers, and so runs on many paths."""
    adaptive: ClassVar[bool] = False
    """Whether it chooses its own steps, and so takes a whole interval at once."""

    @abc.abstractmethod
    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        """The state at the end of the stretch, given the Brownian motions' increments over it."""

    def finish(
        self, sde: SDE, length: Scalar, y: State, normals: Normals, prepared: list[PyTree]
    ) -> State:
        """What happens once at the end of a whole step, however many stretches it had."""
        return y

    def read(self, dynamics: Dynamics, y: State) -> State:
        """The state that one of this scheme's stands for."""
        return y

    def act(self, dynamics: Dynamics, y: State, change: Callable[[State], State]) -> State:
        """`change`, applied to what `y` stands for. Whatever it leaves alone stays as it was."""
        seen = self.read(dynamics, y)
        changed = change(seen)
        for key, value in changed.items():
            if value is seen[key]:
                changed[key] = y[key]
            elif seen[key] is not y[key]:
                changed[key] = jnp.where(
                    (seen[key] != y[key]) & (value == seen[key]), y[key], value
                )
        return changed

    def obstacle_to_gradient(self, dynamics: Dynamics) -> str | None:
        """Why the results of this scheme cannot be differentiated for this model, if so."""
        return None

    def obstacle_to_linearising(self, dynamics: Dynamics) -> str | None:
        """Why a step is no smooth function of the state and the random numbers, if so."""
        rough = dynamics.named(lambda component: not component.smooth)
        return f"'{rough[0]}' jumps at times that are not known beforehand" if rough else None
