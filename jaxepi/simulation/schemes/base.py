"""What the loop over time asks of a scheme."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from jaxepi.models.components.base import Further, Normals
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.sde import SDE, Increment
from jaxepi.numerics.arrays import Scalar

FIRING_MEMORY = 0.99
"""At a fixed step, an event on the state remembers its firings for about a hundred steps."""


class AbstractScheme(eqx.Module):
    """Moves one path over a stretch of time that holds no stop.

    The equation's origin is at the start of the stretch, so its length loses no digits to a late
    time. `prepared` is what the components gave for that length.
    """

    noisy: ClassVar[bool] = False
    """Whether it uses random numbers, and so runs on many paths."""
    whole: ClassVar[bool] = False
    """Whether it moves whole individuals."""
    adaptive: ClassVar[bool] = False
    """Whether it chooses its own steps, and so takes a whole interval at once."""

    @abc.abstractmethod
    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        """The state at the end of the stretch, given the Brownian motions' increments over it."""

    def finish(
        self,
        sde: SDE,
        length: Scalar,
        y: State,
        normals: Normals,
        prepared: list[PyTree],
        further: Further | None,
    ) -> State:
        """`y` after what happens once at the end of a step, however many stretches that had."""
        return y

    @property
    def is_exact(self) -> bool:
        """Whether its paths have the right law at any step."""
        return False

    def require_feasible(self, dynamics: Dynamics, duration: float, paths: int) -> None:
        """Raise an `InputError` if so many paths of this length would never end."""

    @property
    def needs_areas(self) -> bool:
        """Whether `flow` takes each motion's space-time Lévy area, in a second row."""
        return False

    @property
    def clips(self) -> bool:
        """Whether it makes individuals, by setting values below zero to zero."""
        return False

    def read(self, dynamics: Dynamics, y: State) -> State:
        """The state as the model and its observations see it."""
        return y

    def kept(self, dynamics: Dynamics, y: State) -> State:
        """The state as results show it, and as a filter carries it on."""
        return y

    def act(self, dynamics: Dynamics, y: State, change: Callable[[State], State]) -> State:
        """`y` after a `change` that sees it as the model does."""
        return change(y)
