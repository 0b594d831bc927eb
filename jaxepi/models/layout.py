"""The slots of a state: the name, shape and role of each, and whether it may be negative."""

import enum
import math
from collections.abc import Collection
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .flows import State

Vector = Float[Array, " size"]


class Role(enum.Enum):
    """What a slot is for. The first three flow: they obey the differential equation."""

    compartment = enum.auto()
    delay = enum.auto()
    total = enum.auto()
    environment = enum.auto()
    """A random parameter, which moves by its own transition."""
    record = enum.auto()
    """What a component remembers, which changes only when it jumps."""
    past = enum.auto()
    """What a delay has stored. It changes between steps, and is set aside during each."""


FLOWING = (Role.compartment, Role.delay, Role.total)


@dataclass(frozen=True)
class Slot:
    """One array of a state.

    Attributes:
        key: where the state keeps it.
        shape: for one path.
        role: what it is for.
        signed: whether it may be negative.
    """

    key: str
    shape: tuple[int, ...]
    role: Role
    signed: bool = True


SCORE = Slot("score", (1,), Role.record)
"""Zero, with the derivative of the log probability of the path's random jumps so far.

A jump happens or does not, so a path has no derivative in its rate. The derivative of a mean is
then that along the paths, plus the covariance with this score.
"""


@dataclass(frozen=True)
class Layout:
    """Slots in the order in which they lie in a packed vector."""

    slots: tuple[Slot, ...]

    def only(self, *roles: Role) -> "Layout":
        return Layout(tuple(slot for slot in self.slots if slot.role in roles))

    @property
    def keys(self) -> list[str]:
        return [slot.key for slot in self.slots]

    @property
    def nonnegative(self) -> list[str]:
        """The keys of the slots that may not be negative."""
        return [slot.key for slot in self.slots if not slot.signed]

    @property
    def size(self) -> int:
        return sum(self._sizes())

    def _sizes(self) -> list[int]:
        return [math.prod(slot.shape) for slot in self.slots]

    def full(self, value: float) -> State:
        """A state with `value` in every entry."""
        return {slot.key: jnp.full(slot.shape, value, dtype=float) for slot in self.slots}

    def pack(self, y: State) -> Vector:
        return jnp.concatenate([y[key].ravel() for key in self.keys])

    def unpack(self, x: Float[Array, "*batch size"]) -> State:
        parts = jnp.split(x, np.cumsum(self._sizes())[:-1], axis=-1)
        return {
            slot.key: part.reshape(x.shape[:-1] + slot.shape)
            for slot, part in zip(self.slots, parts, strict=True)
        }

    def mask(self, keys: Collection[str]) -> np.ndarray:
        """Which entries of a packed state belong to `keys`."""
        return np.repeat([key in keys for key in self.keys], self._sizes())
