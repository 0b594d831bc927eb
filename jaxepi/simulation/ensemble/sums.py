"""Sums over the axes of the groups, which each path saves beside the groups themselves.

Groups move together, so the sd and the quantiles of a sum do not follow from those of its parts.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.axes import Axes
from jaxepi.models.selection import listed

Remaining = tuple[str, ...]
"""The axes that are left after a sum over the others."""


@dataclass(frozen=True)
class Sums:
    """What is saved of a vector over `axes`: its sums over all but each subset of those `kept`."""

    axes: Axes
    kept: Remaining

    @classmethod
    def of(cls, axes: Axes | None, by: Sequence[str] | None) -> "Sums | None":
        """`None` for groups without axes."""
        if axes is None:
            if by is not None:
                raise InputError(
                    "by names axes, and the model has none. Give it some, or remove by."
                )
            return None
        return cls(axes, axes.names if by is None else axes.only(*listed(by)).names)

    @property
    def by_group(self) -> bool:
        """Whether the groups themselves are saved."""
        return self.kept == self.axes.names

    def places(self) -> dict[Remaining, slice]:
        """Where each sum lies among the saved entries. That which has all those `kept` is first."""
        places = {}
        first = 0
        for count in reversed(range(len(self.kept) + 1)):
            for remaining in itertools.combinations(self.kept, count):
                size = math.prod(self.axes.sizes[name] for name in remaining)
                places[remaining] = slice(first, first := first + size)
        return places

    @property
    def width(self) -> int:
        return self.places()[()].stop

    def saved(self, values: Float[Array, " groups"], mean: bool) -> Float[Array, " width"]:
        """With `mean`, as suits a driver, the groups are averaged and not added."""
        reduce = jnp.mean if mean else jnp.sum
        grid = values.reshape(self.axes.shape)

        def over_others(remaining: Remaining) -> Array:
            others = [at for at, name in enumerate(self.axes.names) if name not in remaining]
            return reduce(grid, axis=tuple(others)).ravel()

        return jnp.concatenate([over_others(remaining) for remaining in self.places()])
