"""Blocks of groups that a particle filter weighs and resamples apart.

With many places in one state, no particle fits all of them at once, and the weights collapse. The
block filter of Rebeschini and van Handel (2015) still moves the whole state together, but gives
each block its own weights and its own parents. That drops the dependence between blocks at each
row, so it is exact only where they are not coupled.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.calibration.observations.base import AbstractObservation
from jaxepi.errors import InputError, unknown
from jaxepi.models.axes import owners
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection

GROUPS = "groups"
"""As `blocks`, it makes each group a block."""
COMMON = -1
"""The block of a value that acts on several."""
_MOST_GAIN = 4
_TINY = 1e-30

Parents = Int[Array, "blocks particles"]


@dataclass(frozen=True)
class Blocks:
    """The block of each group, and of each observation. A plain filter has one block.

    Attributes:
        of_slots: for each array of the state, the block of each entry along its last axis. One
            that is not listed is the same in every particle, or only records what has happened.
    """

    labels: tuple[str, ...]
    of_groups: tuple[int, ...]
    of_observations: tuple[int, ...]
    of_slots: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls, name: str | None, dynamics: Dynamics, observations: Sequence[AbstractObservation]
    ) -> "Blocks":
        """The levels of the axis with this `name`, or the groups. `None` gives one block."""
        if name is None:
            return cls(("all",), (0,) * dynamics.groups, (0,) * len(observations), {})
        axes = dynamics.axes
        if name == GROUPS:
            of_groups = np.arange(dynamics.groups)
            labels = dynamics.labels.groups or [f"group {at + 1}" for at in of_groups]
        elif axes is not None and name in axes.names:
            of_groups = owners((name,), dynamics.groups, axes)
            labels = axes.labels[axes.place(name)]
        else:
            raise unknown("axis for blocks", name, [*(axes.names if axes else ()), GROUPS])
        seen = [_block_of(each, of_groups, dynamics) for each in observations]
        return cls(
            tuple(labels), tuple(of_groups.tolist()), tuple(seen), _of_slots(of_groups, dynamics)
        )

    def __len__(self) -> int:
        return len(self.labels)

    def summed(self, densities: Float[Array, " observations"]) -> Float[Array, " blocks"]:
        """The log density of each block's observations."""
        if len(self) == 1:
            return densities.sum()[None]
        return jnp.zeros(len(self)).at[np.array(self.of_observations)].add(densities)

    def finite(self, y: State) -> Array:
        """For each block, whether one particle's state is finite there."""
        if len(self) == 1:
            return jnp.stack([jnp.isfinite(x).all() for x in y.values()]).all()[None]
        broken = jnp.zeros(len(self), bool)
        for key, owner in self.of_slots.items():
            entries = ~jnp.isfinite(y[key]).reshape(-1, len(owner))
            broken = broken.at[owner].max(entries.any(axis=0))
        return ~broken

    def taken(self, y: State, parents: Parents) -> State:
        """The particles, on the last axis, with each block from its own `parents`."""

        def take(key: str) -> Array:
            if len(self) == 1 or (owner := self.of_slots.get(key)) is None:
                return y[key][..., parents[0]]
            return y[key][..., np.arange(len(owner))[:, None], parents[owner]]

        return {key: take(key) for key in y}

    def of_values(self, problem: AbstractProblem, selection: Selection) -> np.ndarray:
        """The block of each chosen entry. It is `COMMON` unless its value is by group or block."""
        found = []
        for whole, positions, _ in selection.parts:
            shape = problem.values[whole].shape
            labels = problem.entry_labels(whole) or self.labels
            if shape == (len(self.of_groups),):
                found += [self.of_groups[at] for at in positions]
            elif shape == (len(self),) and tuple(labels) == self.labels:
                found += positions
            else:
                found += [COMMON] * len(positions)
        return np.array(found)

    def selected(
        self, swarm: Float[Array, "unknowns particles"], owner: np.ndarray, parents: Parents
    ) -> Float[Array, "unknowns particles"]:
        """The particles' own values after resampling, where `owner` is as `of_values` gives it.

        A common value is the mean of what each block selects, as in the iterated block filter of
        Ionides, Ning and Wheeler (2024). That mean moves by only one block's worth of evidence, so
        it is then centred where the product of the blocks' normal laws is.
        """
        if len(self) == 1:
            return swarm[:, parents[0]]
        selected = jnp.take_along_axis(swarm, parents[np.maximum(owner, 0)], axis=1)
        common = swarm[owner == COMMON]
        by_block = common[:, parents]
        before, variance = common.mean(axis=1, keepdims=True), common.var(axis=1, keepdims=True)
        # How much each block has raised the precision. One that is left with a single particle
        # would otherwise decide alone.
        gains = variance / jnp.maximum(by_block.var(axis=2), variance / _MOST_GAIN + _TINY)
        pull = (gains * (by_block.mean(axis=2) - before)).sum(axis=1, keepdims=True)
        centre = before + pull / (1 + jnp.maximum(gains - 1, 0).sum(axis=1, keepdims=True))
        mean = by_block.mean(axis=1)
        moved = mean - mean.mean(axis=1, keepdims=True) + centre
        return selected.at[np.flatnonzero(owner == COMMON)].set(moved)


def observed_groups(observation: AbstractObservation, dynamics: Dynamics) -> np.ndarray:
    """The indices of the groups that `observation` describes."""
    every = np.arange(dynamics.groups)
    # A scenario with axes chooses the groups within its expression.
    if (levels := getattr(observation.mean, "levels", None)) is not None:
        shape = dynamics.axes.shape if dynamics.axes else every.shape
        return every.reshape(shape)[*(slice(None) if at is None else at for at in levels)].ravel()
    return every if observation.group is None else np.ravel(observation.group)


def _block_of(observation: AbstractObservation, of_groups: np.ndarray, dynamics: Dynamics) -> int:
    blocks = set(of_groups[observed_groups(observation, dynamics)].tolist())
    if len(blocks) > 1:
        raise InputError(
            f"the observation of '{observation.column or 'the data'}' adds up several blocks, so no"
            " block can weigh it. Give it a group within one block, or choose larger blocks."
        )
    return blocks.pop()


def _of_slots(of_groups: np.ndarray, dynamics: Dynamics) -> dict[str, np.ndarray]:
    """As `Blocks.of_slots`. Something random that several blocks share is refused."""
    groups = dynamics.groups
    found = {slot.key: of_groups for slot in dynamics.layout.slots if slot.shape[-1] == groups}
    for context, component in dynamics.components():
        for slot in component.slots(context) if component.random else ():
            if slot.key in found or slot == SCORE:
                continue
            entries = owners(getattr(component, "by_group", False), groups, dynamics.axes)
            found[slot.key] = of_groups[np.unique(entries, return_index=True)[1]]
            if (found[slot.key][entries] != of_groups).any():
                raise InputError(
                    f"'{context.name}' is random, and several blocks share it, so its state cannot"
                    " be resampled by block. Give each its own with by_group, or remove blocks."
                )
    return found
