"""Axes of groups, such as age and region.

A state keeps one flat axis of groups. Axes only say how to label it, and how to reshape it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.errors import InputError, require_known, unknown
from jaxepi.numerics.arrays import Numbers, floats
from jaxepi.numerics.linalg.sparse import SparseMatrix, is_foreign_sparse, sparse_product

Matrix = Numbers | SparseMatrix
"""A square matrix: an array, a `SparseMatrix`, or a sparse array of SciPy or of JAX."""
ByGroup = bool | str | tuple[str, ...]
"""Which groups have a random input of their own: all, none, or each level of some axes."""

_TAKEN = frozenset(
    {"time", "date", "compartment", "level", "path", "point", "row", "outcome", "value", "mean"}
    | {"sd", "frequency", "equilibrium", "bin", "branch", "quantiles", "density", "spectrum"}
)
"""The tables of results have other dimensions and columns with these names."""
_FUSED_LEVELS = 3


@dataclass(frozen=True, init=False, repr=False)
class Axes(Sequence[str]):
    """Groups that are the product of some axes, of which the first varies slowest.

    Give it to a model as `group_names`. Its results then have a dimension for each axis. As a
    sequence it holds the name of each group, such as `"65+, north"`.

    Args:
        labels: for each axis by name, its labels.

    Attributes:
        names: those of the axes.
        labels: for each axis, its labels.

    Example:
        ```python
        axes = jaxepi.Axes(age=["young", "old"], region=["north", "south", "west"])
        people = axes.spread([800, 200], "age")
        axes.mix([[3, 1], [1, 2]], people, "age"), axes.sum(people, "age")
        ```
    """

    names: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]

    def __init__(self, /, **labels: Iterable[str | int]) -> None:
        listed = tuple(_checked_labels(name, each) for name, each in labels.items())
        # The class is frozen, so its fields cannot be assigned.
        vars(self).update(names=tuple(labels), labels=listed)

    def __repr__(self) -> str:
        sizes = " × ".join(f"{size} {name}" for name, size in self.sizes.items())
        return f"Axes({sizes})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of labels on each axis."""
        return tuple(map(len, self.labels))

    @property
    def sizes(self) -> dict[str, int]:
        """The same, by name."""
        return dict(zip(self.names, self.shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.shape)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[each] for each in chosen]
        parts = []
        for labels in reversed(self.labels):
            chosen, at = divmod(chosen, len(labels))
            parts.append(labels[at])
        return ", ".join(reversed(parts))

    def place(self, name: str) -> int:
        """The index of the axis with this `name`."""
        if name not in self.names:
            raise unknown("axis", name, self.names)
        return self.names.index(name)

    def only(self, *names: str) -> "Axes":
        """The axes with these `names`, in their order here."""
        require_known("axis", names, self.names)
        pairs = zip(self.names, self.labels, strict=True)
        return Axes(**{name: labels for name, labels in pairs if name in names})

    def groups(self, /, **labels: str | int) -> tuple[int, ...]:
        """The indices of the groups with these `labels`, as in `groups(age="65+")`."""
        chosen: list[int | slice] = [slice(None)] * len(self.names)
        for name, label in labels.items():
            known = self.labels[self.place(name)]
            if str(label) not in known:
                raise unknown(f"label of the axis {name}:", label, known)
            chosen[self.place(name)] = known.index(str(label))
        return tuple(np.arange(len(self)).reshape(self.shape)[*chosen].ravel().tolist())

    def spread(self, values: Numbers, *names: str) -> Float[Array, " groups"]:
        """One value for each group, from `values` that have an axis for each of the `names`."""
        array = floats(values)
        places = [self.place(name) for name in names]
        wanted = tuple(self.shape[place] for place in places)
        if array.shape != wanted:
            raise InputError(
                f"the values have the shape {array.shape}, and those by {' and '.join(names)} need"
                f" {wanted}."
            )
        others = [place for place in range(len(self.names)) if place not in places]
        array = jnp.expand_dims(array.transpose(np.argsort(places)), others)
        return jnp.broadcast_to(array, self.shape).ravel()

    def sum(self, values: Numbers, *names: str) -> Float[Array, " groups"]:
        """For each group, the sum of `values` over the axes with these `names`."""
        places = tuple(map(self.place, names))
        sums = self._reshaped(values).sum(axis=places, keepdims=True)
        return jnp.broadcast_to(sums, self.shape).ravel()

    def mix(self, matrix: Matrix, values: Numbers, name: str) -> Float[Array, " groups"]:
        """`matrix` applied to `values` along one axis. The matrix of all groups is never formed."""
        place = self.place(name)
        known = as_matrix(matrix)
        if known.shape != (self.shape[place],) * 2:
            raise InputError(
                f"the matrix has the shape {known.shape}, and the axis {name} has"
                f" {self.shape[place]} labels. Give it a row and a column for each."
            )
        return product_along(known, self._reshaped(values), place).ravel()

    def _reshaped(self, values: Numbers) -> Array:
        array = floats(values)
        if array.shape not in ((), (len(self),)):
            raise InputError(
                f"the values have the shape {array.shape}, and there are {len(self)} groups. Use"
                " spread to give each group one."
            )
        return jnp.broadcast_to(array, (len(self),)).reshape(self.shape)


def _checked_labels(name: str, given: Iterable[str | int]) -> tuple[str, ...]:
    if not name.isidentifier() or name in _TAKEN:
        raise InputError(
            f"'{name}' cannot name an axis. Use letters, digits and _, and none of the words that"
            " results use, such as time, level or compartment."
        )
    labels = tuple(map(str, given))
    if isinstance(given, str) or not labels:
        raise InputError(f"the axis {name} is {given!r:.60}. Give a list of its labels.")
    seen = set()
    for label in labels:
        if label in seen:
            raise InputError(f"the axis {name} has the label '{label}' twice. Give each once.")
        seen.add(label)
    return labels


def as_matrix(matrix: object) -> Array | SparseMatrix:
    """A matrix of any kind, as one of the two that the core knows."""
    is_sparse = isinstance(matrix, SparseMatrix) or is_foreign_sparse(matrix)
    return SparseMatrix.of(matrix) if is_sparse else floats(matrix)


def product_along(matrix: Array | SparseMatrix, array: Array, place: int) -> Array:
    """`matrix` applied along the axis of `array` at this `place`."""
    if isinstance(matrix, SparseMatrix):
        return sparse_product(matrix, array, place)
    if len(matrix) > _FUSED_LEVELS:
        product = jnp.tensordot(matrix, array, (1, place), precision="highest")
    else:
        # So small a product fuses with the rest of a step if it is written out.
        others = [1 + at for at in range(array.ndim) if at != place]
        product = (jnp.expand_dims(matrix, others) * array[None]).sum(axis=1 + place)
    return jnp.moveaxis(product, 0, place)


class MatrixAlong(eqx.Module):
    """A matrix along one axis, which acts on a vector over all the groups.

    Attributes:
        shape: that of the axes.
        place: the index of its own.
    """

    matrix: Array | SparseMatrix
    shape: tuple[int, ...] = eqx.field(static=True)
    place: int = eqx.field(static=True)

    def __matmul__(self, values: Float[Array, " groups"]) -> Float[Array, " groups"]:
        return product_along(self.matrix, values.reshape(self.shape), self.place).ravel()


def as_by_group(given: Any) -> Any:
    """The setting `by_group` in a form that can be hashed."""
    return given if given is None or isinstance(given, str | bool) else tuple(given)


def owners(by_group: ByGroup, groups: int, axes: Axes | None) -> Int[np.ndarray, " groups"]:
    """For each group, which of the independent copies of a random input it gets."""
    if not isinstance(by_group, str | tuple):
        return np.arange(groups) if by_group else np.zeros(groups, int)
    names = (by_group,) if isinstance(by_group, str) else by_group
    if axes is None:
        raise InputError(
            f"by_group names the axis '{', '.join(names)}', and the model has no axes. Give it"
            " some, or set by_group to true or false."
        )
    require_known("axis in by_group:", names, axes.names)
    shape = [size if name in names else 1 for name, size in axes.sizes.items()]
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), axes.shape).ravel()
