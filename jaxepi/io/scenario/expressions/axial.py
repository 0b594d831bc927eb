"""The operands of expressions that know their axes: vectors, and dense or sparse matrices.

A vector is an array with a dimension for each axis, of length 1 where it lacks that axis, so it
broadcasts. A matrix has its columns on the dimension of its axis. A dense one has its rows on one
more, in front. A sparse one has its listed pairs in place of its columns, and no rows. A vector
that meets a matrix entry by entry therefore runs along the columns, as it does without axes.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.axes import Axes, MatrixAlong, product_along
from jaxepi.numerics.linalg.sparse import SparseMatrix, sparse_product

from .placements import Placement


@dataclass(frozen=True)
class Axial:
    """A vector or a matrix over groups of this `shape`.

    Attributes:
        place: for a matrix, the index of its axis.
        pairs: for a sparse one, which entries it lists.
        shifted: whether something was added to those entries, which the others should have had too.
    """

    array: Array
    shape: tuple[int, ...]
    place: int | None = None
    pairs: SparseMatrix | None = None
    shifted: bool = False

    @classmethod
    def of(
        cls, value: Array, placement: Placement, axes: Axes, pairs: SparseMatrix | None = None
    ) -> "Axial":
        """From a `value` with just the dimensions that its `placement` names."""
        if placement.axes is None and not placement.matrix:
            return cls(value.reshape(axes.shape), axes.shape)
        if placement.axes is None:
            return cls(value, (len(axes),), 0, pairs)
        places = [axes.place(name) for name in placement.axes]
        others = [at for at in range(len(axes.names)) if at not in places]
        if not placement.matrix:
            return cls(jnp.expand_dims(value.transpose(np.argsort(places)), others), axes.shape)
        spread = jnp.expand_dims(value, [at + (pairs is None) for at in others])
        return cls(spread, axes.shape, places[0], pairs)

    def flat(self) -> Array:
        """A vector's value in each group, or one number if it has no axis."""
        if self.place is not None:
            raise InputError("it is a matrix, where a value by group is needed. Apply it with @.")
        if self.array.size == 1:
            return self.array.reshape(())
        return jnp.broadcast_to(self.array, self.shape).ravel()

    def operator(self) -> MatrixAlong:
        """A matrix, as the core takes it."""
        assert self.place is not None
        matrix = self._plain()
        if matrix is None:
            raise InputError(
                "this matrix varies along another axis than its own. Put that factor in the rate."
            )
        return MatrixAlong(matrix, self.shape, self.place)

    def _plain(self) -> Array | SparseMatrix | None:
        """The matrix itself, unless it varies along other axes."""
        assert self.place is not None
        _require_unshifted(self)
        if self.pairs is not None:
            is_plain = self.array.size == len(self.pairs.rows)
            return self.pairs.with_values(self.array.ravel()) if is_plain else None
        size = self.shape[self.place]
        return self.array.reshape(size, size) if self.array.size == size**2 else None


Operand = Axial | Array


def _require_unshifted(matrix: Axial) -> None:
    if matrix.shifted:
        raise InputError(
            "it adds to a sparse matrix, whose pairs that are not listed would stay zero. Apply"
            " each term with @, and add the results."
        )


def _as_axial(operand: Operand, shape: tuple[int, ...]) -> Axial:
    """`operand` over groups of this `shape`, which may be that of all the groups as one axis."""
    if isinstance(operand, Axial):
        if operand.shape == shape:
            return operand
        if operand.place is not None:
            raise InputError(
                "it combines a matrix along one axis with one over all groups. Apply each with @."
            )
        return Axial(jnp.broadcast_to(operand.array, operand.shape).reshape(shape), shape)
    if operand.size == 1:
        return Axial(operand.reshape((1,) * len(shape)), shape)
    if operand.shape in (shape[:1], shape[:1] * 2) and len(shape) == 1:
        return Axial(operand, shape, place=0 if operand.ndim == 2 else None)
    raise InputError(
        f"it combines values by group with a list of the shape {operand.shape}, which has no axis."
        ' State that list as { axis = "…", values = […] }.'
    )


def _over_same_groups(operands: Sequence[Operand]) -> list[Axial]:
    known = [each for each in operands if isinstance(each, Axial)]
    leading = next((each for each in known if each.place is not None), known[0])
    return [_as_axial(each, leading.shape) for each in operands]


def entrywise(
    code: str, operands: Sequence[Operand]
) -> tuple[list[Array], Callable[[Array], Axial]]:
    """Arrays that broadcast for the operation `code`, and what makes an operand of its result."""
    given = _over_same_groups(operands)
    matrices = [each for each in given if each.place is not None]
    sparse = [each for each in matrices if each.pairs is not None]
    form = (sparse or matrices or given)[0]
    if len({each.place for each in matrices}) > 1:
        raise InputError("it combines matrices along different axes. Apply each in turn with @.")
    if len({each.pairs.pattern for each in sparse if each.pairs}) > 1:
        raise InputError(
            "it combines sparse matrices that do not list the same pairs in the same order. Take"
            " them from one table, or apply each with @."
        )
    shifted = bool(sparse) and _is_shifted(code, given)
    arrays = [_in_form(each, form) for each in given]
    return arrays, lambda array: dataclasses.replace(form, array=array, shifted=shifted)


def _is_shifted(code: str, operands: Sequence[Axial]) -> bool:
    """A function of a sparse matrix acts on its listed pairs, but a sum cannot be meant to."""
    filled = [each.pairs is None or each.shifted for each in operands]
    if code in ("+", "-", "negative"):
        return any(filled)
    return all(filled) if code == "*" else code == "/" and all(filled) and operands[1].pairs is None


def _in_form(operand: Axial, form: Axial) -> Array:
    if form.place is None or operand.pairs is not None:
        return operand.array
    if form.pairs is None:
        return operand.array if operand.place is not None else operand.array[None]
    if operand.place is None:
        if operand.array.shape[form.place] == 1:
            return operand.array
        return jnp.take(operand.array, form.pairs.columns, form.place)
    entries = jnp.moveaxis(operand.array, 1 + form.place, 1)[form.pairs.rows, form.pairs.columns]
    return jnp.moveaxis(entries, 0, form.place)


def reduced(
    name: str, function: Callable[..., Array], operand: Operand, places: Sequence[int] | None
) -> Operand:
    """`function` over the axes at these `places`, or over all that `operand` has."""
    if not isinstance(operand, Axial):
        return function(operand) if places is None else operand
    if operand.place is not None:
        raise InputError(f"{name}() takes a vector over groups, not a matrix. Apply it with @.")
    if places is None:
        return function(operand.array)
    return Axial(function(operand.array, axis=tuple(places), keepdims=True), operand.shape)


def product(left: Operand, right: Operand, *, shape: tuple[int, ...]) -> Axial:
    """`left @ right`. Two vectors are multiplied, and added up over the axes that both have."""
    first, second = _over_same_groups(
        [left if isinstance(left, Axial) else _as_axial(left, shape), right]
    )
    if first.place is None and second.place is None:
        sizes = zip(first.array.shape, second.array.shape, strict=True)
        shared = tuple(at for at, pair in enumerate(sizes) if min(pair) > 1)
        terms = first.array * second.array
        is_number = 1 in (first.array.size, second.array.size)
        return Axial(terms.sum(axis=None if is_number else shared, keepdims=True), first.shape)
    if first.place is None or second.place is None:
        is_transposed = first.place is None
        matrix, vector = (second, first) if is_transposed else (first, second)
        array = _applied(_transposed(matrix) if is_transposed else matrix, vector.array)
        # A matrix over all the groups gives back a vector over their axes.
        return Axial(array if matrix.shape == shape else array.reshape(shape), shape)
    plain = first._plain(), second._plain()
    if first.place != second.place or not all(isinstance(each, Array) for each in plain):
        raise InputError(
            "@ multiplies two matrices only if they are dense and along one axis. Apply them in"
            " turn, as in A @ (B @ x). If one is meant to be a vector, note that M * x is a matrix,"
            " and M @ x a vector."
        )
    both = jnp.matmul(*plain, precision="highest")  # pyright: ignore[reportArgumentType]
    return dataclasses.replace(first, array=both.reshape(first.array.shape))


def _transposed(matrix: Axial) -> Axial:
    assert matrix.place is not None
    if matrix.pairs is not None:
        return dataclasses.replace(matrix, pairs=matrix.pairs.T)
    return dataclasses.replace(matrix, array=jnp.swapaxes(matrix.array, 0, 1 + matrix.place))


def _applied(matrix: Axial, vector: Array) -> Array:
    place = matrix.place
    assert place is not None
    if vector.shape[place] == 1:
        vector = jnp.repeat(vector, matrix.shape[place], place)
    if (plain := matrix._plain()) is not None:
        return product_along(plain, vector, place)
    if matrix.pairs is not None:
        return sparse_product(matrix.pairs, vector, place, matrix.array)
    return jnp.moveaxis((matrix.array * vector[None]).sum(axis=1 + place), 0, place)


def within(operand: Operand, shape: tuple[int, ...], levels: Sequence[int | None]) -> Array:
    """A vector at these `levels`, with `None` for all of an axis. It keeps just the axes it has."""
    vector = _as_axial(operand, shape)
    if vector.place is not None:
        return vector.flat()
    sizes = zip(levels, vector.array.shape, strict=True)
    return vector.array[*(slice(None) if at is None or size == 1 else at for at, size in sizes)]


def narrowed(values: Array, axes: Axes, names: Sequence[str] | None) -> Operand:
    """A value of the state, which is one for each group, but varies only along these axes."""
    if values.size != math.prod(axes.shape) or values.ndim != 1:
        return values
    kept = [slice(None if names is None or name in names else 1) for name in axes.names]
    return Axial(values.reshape(axes.shape)[*kept], axes.shape)
