"""Targets that share a compiled program, and the batches in which it is called.

A single fit has one target, and a panel has one for each unit. Targets that differ only in their
arrays are stacked, and each item of a batch says which of them it is for.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxepi.numerics.accelerator import is_accelerated, map_within_memory
from jaxepi.numerics.arrays import as_array

from .target import Target

Result = TypeVar("Result")
Places = Int[np.ndarray | Array, " items"]
_UNWANTED = -1
"""The place of an item that only fills up a batch."""


class Stack(eqx.Module):
    """Targets of one structure. `varying` has the arrays that differ, with the targets first."""

    common: Target
    varying: PyTree

    @property
    def is_single(self) -> bool:
        return not jax.tree.leaves(self.varying)

    def member(self, place: Array | int) -> Target:
        return eqx.combine(jax.tree.map(lambda x: x[place], self.varying), self.common)

    def each(self, function: Callable[..., Result], places: Places, *items: PyTree) -> Result:
        """`function(target, *item)` for each item. A CPU skips those that fill up the batch."""
        if self.is_single:
            return map_within_memory(lambda item: function(self.common, *item), items)
        # The shapes and the loop then use one trace.
        traced_once = jax.jit(lambda place, item: function(self.member(place), *item), inline=True)

        def unless_unwanted(pair: tuple[Array, PyTree]) -> Result:
            place, item = pair
            if is_accelerated():
                return traced_once(jnp.maximum(place, 0), item)
            blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(place, item))
            return jax.lax.cond(place == _UNWANTED, lambda: blank, lambda: traced_once(place, item))

        return map_within_memory(unless_unwanted, (jnp.asarray(places), items))


class Batches:
    """The `targets` as compiled functions are given them.

    Attributes:
        stacks: one for each structure. Units with censored values, say, have their own.
        homes, places: for each target, the index of its stack and its place there.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        kinds: list[list[Target]] = []
        homes = []
        places = []
        for target in _aligned(targets):
            home = next((at for at, x in enumerate(kinds) if _alike(x[0], target)), len(kinds))
            if home == len(kinds):
                kinds.append([])
            homes.append(home)
            places.append(len(kinds[home]))
            kinds[home].append(target)
        self.stacks = tuple(map(_stacked, kinds))
        self.homes = np.array(homes)
        self.places = np.array(places, np.int32)

    def __len__(self) -> int:
        return len(self.homes)

    def member(self, index: int) -> Target:
        return self.stacks[self.homes[index]].member(int(self.places[index]))

    def map(
        self,
        call: Callable[[Stack, np.ndarray, np.ndarray], Result],
        members: np.ndarray,
        size: int,
    ) -> Result:
        """One result for each of the `members`, which are indices of targets.

        `call` takes a stack, `size` places in it, and the items that they belong to.
        """
        parts = []
        order = []
        for stack, places, items, count in self._batches(members, size):
            found = jax.device_get(call(stack, places, items))
            parts.append(jax.tree.map(lambda x, count=count: x[:count], found))
            order.append(items[:count])
        back = np.argsort(np.concatenate(order))
        return jax.tree.map(lambda *each: np.concatenate(each)[back], *parts)

    def _batches(
        self, members: np.ndarray, size: int
    ) -> Iterator[tuple[Stack, np.ndarray, np.ndarray, int]]:
        for home, stack in enumerate(self.stacks):
            own = np.flatnonzero(self.homes[members] == home)
            for first in range(0, len(own), size):
                count = min(size, len(own) - first)
                items = own[np.arange(first, first + size) % len(own)]
                places = np.where(np.arange(size) < count, self.places[members[items]], _UNWANTED)
                yield stack, places.astype(np.int32), items, count


def _aligned(targets: Sequence[Target]) -> list[Target]:
    """The padded targets, whose schedules have one length and the same bounds on their steps."""
    lengths = {len(each.schedule.ends) for each in targets}
    padded = [each.padded(max(lengths) if len(lengths) > 1 else 0) for each in targets]
    if len(targets) == 1:
        return padded
    grids = [each.schedule.grid for each in padded]
    most = None if any(x.most is None for x in grids) else max(x.most or 0 for x in grids)
    even = all(grid.even and grid.most == most for grid in grids)
    longest = max(each.schedule.longest_step for each in padded)

    def aligned(target: Target) -> Target:
        grid = dataclasses.replace(target.schedule.grid, most=most, even=even)
        # Leading intervals have no data, so a pass treats them as any other.
        schedule = dataclasses.replace(target.schedule, grid=grid, lead=0, longest_step=longest)
        return dataclasses.replace(target, schedule=schedule)

    return [aligned(each) for each in padded]


def _alike(first: Target, second: Target) -> bool:
    def outline(target: Target) -> tuple[object, list[object]]:
        leaves, structure = jax.tree.flatten(target)
        return structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]

    return outline(first) == outline(second)


def _stacked(targets: Sequence[Target]) -> Stack:
    def differs(*leaves: PyTree) -> bool:
        first = leaves[0]
        return eqx.is_array(first) and any(
            not np.array_equal(first, each, equal_nan=True) for each in map(np.asarray, leaves[1:])
        )

    marks = jax.tree.map(differs, *targets)
    varying = [eqx.filter(each, marks) for each in targets]
    return Stack(
        common=eqx.filter(targets[0], marks, inverse=True),
        varying=jax.tree.map(lambda *leaves: as_array(np.stack(leaves)), *varying),
    )
