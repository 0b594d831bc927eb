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


class _ArrayType(NamedTuple):
    """The type of an array. It has a `sharding` only if the array is bound to its devices."""

    shape: tuple[int, ...]
    dtype: object
    weak: bool
    sharding: jax.sharding.Sharding | None

    def spelling(self) -> str:
        # The text of a sharding leaves out the order of its devices.
        return repr((*self, self.sharding and self.sharding.devices_indices_map(self.shape)))


def _array_type(array: object, placed: bool) -> _ArrayType:
    abstract = jax.typeof(array)
    bound = placed and getattr(array, "committed", False)
    sharding = getattr(array, "sharding", None) if bound else None
    return _ArrayType(abstract.shape, abstract.dtype, abstract.weak_type, sharding)


@dataclasses.dataclass(frozen=True)
class Signature:
    """A function, the outline of its arguments, and the kinds of their arrays."""

    function: Callable[..., object]
    outline: Outline
    types: tuple[type, ...]
    kinds: tuple[_ArrayType, ...]
    options: Hashable

    @classmethod
    def of(
        cls, function: Callable[..., object], given: PyTree, options: Hashable, *, placed: bool
    ) -> tuple["Signature", list[object]]:
        """The signature, and the arrays in `given`. Their devices count only if `placed`."""
        arrays, outline = split(given)
        # Python takes 1, 1.0 and True to be equal.
        types = tuple(map(type, outline.leaves))
        kinds = tuple(_array_type(array, placed) for array in arrays)
        return cls(function, outline, types, kinds, options), arrays

    def arrays_spelling(self) -> str:
        return " ".join([repr(self.options), *(kind.spelling() for kind in self.kinds)])

    def spelling(self) -> str:
        """The signature as text. It is `Unspellable` if another process could misread that."""
        return f"{spell((self.function, self.outline))} {self.arrays_spelling()}"
