"""A call without its numbers, which is all that a trace depends on."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .spelling import spell


class Outline(NamedTuple):
    """A tree without its arrays. `None`, which is never a leaf, stands for each of them."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[object, ...]

    def filled(self, arrays: Sequence[object]) -> PyTree:
        following = iter(arrays)
        leaves = [next(following) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: PyTree) -> tuple[list[object], Outline]:
    """The arrays in `tree`, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
    return arrays, Outline(structure, rest)


class _Kind(NamedTuple):
    """Of an array. It has a `sharding` only if it is bound to its devices."""

    shape: tuple[int, ...]
    dtype: object
    weak: bool
    sharding: jax.sharding.Sharding | None

    def spelling(self) -> str:
        # The text of a sharding leaves out the order of its devices.
        return repr((*self, self.sharding and self.sharding.devices_indices_map(self.shape)))


def _kind(array: object, placed: bool) -> _Kind:
    abstract = jax.typeof(array)
    bound = placed and getattr(array, "committed", False)
    sharding = getattr(array, "sharding", None) if bound else None
    return _Kind(abstract.shape, abstract.dtype, abstract.weak_type, sharding)


@dataclasses.dataclass(frozen=True)
class Signature:
    """A function, the outline of its arguments, and the kinds of their arrays."""

    function: Callable[..., object]
    outline: Outline
    types: tuple[type, ...]
    kinds: tuple[_Kind, ...]
    options: Hashable

    @classmethod
    def of(
        cls, function: Callable[..., object], given: PyTree, options: Hashable, *, placed: bool
    ) -> tuple["Signature", list[object]]:
        """With the arrays in `given`. Their devices count only if they are `placed`."""
        arrays, outline = split(given)
        # Python takes 1, 1.0 and True to be equal.
        types = tuple(map(type, outline.leaves))
        kinds = tuple(_kind(array, placed) for array in arrays)
        return cls(function, outline, types, kinds, options), arrays

    def arrays_spelling(self) -> str:
        return " ".join([repr(self.options), *(kind.spelling() for kind in self.kinds)])

    def spelling(self) -> str:
        """It raises `Unspellable` if another process could mean something else by it."""
        return f"{spell((self.function, self.outline))} {self.arrays_spelling()}"
