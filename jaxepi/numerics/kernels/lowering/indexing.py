"""Reading and writing at indices that are computed. Each is kept within its array, as XLA does."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from jax.lax import GatherScatterMode

from . import scalars
from .arrays import (
    SHARED_SMALL,
    SMALL,
    Array,
    Changed,
    Shape,
    Table,
    array_of,
    assign,
    each,
    is_varying,
)
from .code import Code
from .rules import Operation, Rule, Scalar
from .sums import combiner
from .values import BOOL, INDEX, Value, known

_FEW_PLACES = 8
"""Among so few, a window is picked by comparisons. That is faster than going through memory."""


def _clamped(code: Code, index: Value, most: int) -> tuple[Value, Value]:
    """`index` within 0 and `most`, and whether it was there already."""
    if index.dtype == np.uint64:
        index = scalars.extreme("lt", code, index, known(most + 1, index.dtype))
    index = scalars.convert(code, index, INDEX)
    within = scalars.clamp(code, known(0), index, known(most)) if most else known(0)
    return within, scalars.compare("eq", code, within, index)


def _starts(
    code: Code, indices: Sequence[Value], shape: Shape, sizes: Shape
) -> tuple[list[Value], Value]:
    """Where a window of these `sizes` begins, and whether it fits where it was asked for."""
    starts = []
    fits = known(True, BOOL)
    for index, whole, size in zip(indices, shape, sizes, strict=True):
        start, within = _clamped(code, index, whole - size)
        starts.append(start)
        fits = scalars.bitwise("and", code, fits, within)
    return starts, fits


def _places(
    code: Code, starts: Sequence[Value], shape: Shape, sizes: Shape
) -> Iterator[tuple[tuple[slice, ...], Value]]:
    """Each window that may be meant, and whether it is."""
    for offsets in np.ndindex(*_choices(starts, shape, sizes)):
        meant = known(True, BOOL)
        window = []
        for start, offset, size in zip(starts, offsets, sizes, strict=True):
            first = offset if start.number is None else int(start.number)
            here = scalars.compare("eq", code, start, known(first))
            meant = scalars.bitwise("and", code, meant, here)
            window.append(slice(first, first + size))
        yield tuple(window), meant


def _choices(starts: Sequence[Value], shape: Shape, sizes: Shape) -> list[int]:
    triples = zip(starts, shape, sizes, strict=True)
    return [whole - size + 1 if start.number is None else 1 for start, whole, size in triples]


def _where(code: Code, condition: Value, yes: Array, no: Array) -> np.ndarray:
    return each(code, lambda code, a, b: scalars.select(code, condition, a, b), yes, no)


def _reader(operation: Operation, x: Array, sizes: Shape) -> Callable[[Sequence[Value]], Array]:
    """Gives the window of `x` at any starts. If it must, it puts `x` in memory once."""
    code = operation.code
    held: list[Table] = []

    def read(starts: Sequence[Value]) -> Array:
        if isinstance(x, Table) or math.prod(_choices(starts, x.shape, sizes)) > _FEW_PLACES:
            held[:] = held or [operation.scratch.holding(x, operation.dtype)]
            return held[0].window(code, starts, sizes)
        (first, _), *others = _places(code, starts, x.shape, sizes)
        found = x[(*first, ...)]
        for window, meant in others:
            found = _where(code, meant, x[(*window, ...)], found)
        return found

    return read


def _changed(
    operation: Operation, x: Array, change: Callable[[Array], None], *sources: np.ndarray
) -> Array | Changed:
    """`x` after a `change` at the indices and by the values in `sources`."""
    *indices, new = sources
    in_registers = is_varying(x) and not isinstance(x, Table)
    if x.size > (SMALL if in_registers else SHARED_SMALL) and not any(map(is_varying, indices)):
        return Changed(x, operation.dtype, is_varying(x) or is_varying(new), change)
    result = operation.numbers(x).copy()
    change(result)
    return result


def _update(
    code: Code, x: Array, starts: Sequence[Value], new: Array, combine: Scalar, use: Value
) -> None:
    """Combine the window of `x` at `starts` with `new`, in place, where `use` holds."""

    def changed(chosen: Value, code: Code, old: Value, new: Value) -> Value:
        return scalars.select(code, chosen, combine(code, old, new), old)

    if isinstance(x, Table):
        old = x.window(code, starts, new.shape)
        assign(code, old, partial(changed, use), old, new)
        return
    for window, meant in _places(code, starts, x.shape, new.shape):
        chosen = scalars.bitwise("and", code, meant, use)
        x[(*window, ...)] = each(code, partial(changed, chosen), x[(*window, ...)], new)


def _replace(code: Code, old: Value, new: Value) -> Value:
    return new


def _given(operation: Operation, indices: Sequence[Array]) -> list[Value]:
    return [operation.numbers(index).item() for index in indices]


def _dynamic_slice(operation: Operation, x: Array, *indices: Array) -> Array:
    starts, _ = _starts(operation.code, _given(operation, indices), x.shape, operation.shape)
    return _reader(operation, x, operation.shape)(starts)


def _dynamic_update_slice(operation: Operation, x: Array, *sources: Array) -> Array | Changed:
    code = operation.code
    new, *indices = map(operation.numbers, sources)
    starts, _ = _starts(code, _given(operation, indices), x.shape, new.shape)

    def change(result: Array) -> None:
        _update(code, result, starts, new, _replace, known(True, BOOL))

    return _changed(operation, x, change, *indices, new)


def _index_vectors(
    indices: np.ndarray, rank: int, axes: Sequence[int], paired: Sequence[tuple[int, int]]
) -> Iterator[tuple[Shape, list[Value]]]:
    """Each place in `indices`, with the index that it gives on each of an operand's axes.

    Args:
        axes: those that the last axis of `indices` lists.
        paired: an axis of the operand, and the one of `indices` that runs along with it.
    """
    for place in np.ndindex(indices.shape[:-1]):
        listed = dict(zip(axes, indices[place], strict=True))
        listed |= {axis: known(place[other]) for axis, other in paired}
        yield place, [listed.get(axis, known(0)) for axis in range(rank)]


def _window_axes_last(x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))


def _gather(operation: Operation, x: Array, indices: Array) -> Array:
    code = operation.code
    settings = operation.settings
    layout = settings["dimension_numbers"]
    sizes = settings["slice_sizes"]
    paired = list(
        zip(layout.operand_batching_dims, layout.start_indices_batching_dims, strict=True)
    )
    vectors = _index_vectors(operation.numbers(indices), len(sizes), layout.start_index_map, paired)
    result = np.empty(operation.shape, object)
    windows = _window_axes_last(result, layout.offset_dims)
    read = _reader(operation, x, sizes)
    for place, vector in vectors if result.size else ():
        starts, fits = _starts(code, vector, x.shape, sizes)
        found = operation.numbers(read(starts))
        if settings["mode"] == GatherScatterMode.FILL_OR_DROP:
            filling = array_of([known(settings["fill_value"], operation.dtype)], ())
            found = _where(code, fits, found, filling)
        windows[(*place, ...)] = found.reshape(windows.shape[len(place) :])
    return result


def _scatter(combine: Scalar, operation: Operation, x: Array, *sources: Array) -> Array | Changed:
    code = operation.code
    indices, new = map(operation.numbers, sources)
    layout = operation.settings["dimension_numbers"]
    batched = layout.operand_batching_dims
    paired = list(zip(batched, layout.scatter_indices_batching_dims, strict=True))
    rank = len(x.shape)
    listed = layout.scatter_dims_to_operand_dims
    windows = _window_axes_last(new, layout.update_window_dims)
    lengths = iter(windows.shape[windows.ndim - len(layout.update_window_dims) :])
    single = (*layout.inserted_window_dims, *batched)
    sizes = tuple(1 if axis in single else next(lengths) for axis in range(rank))

    def change(result: Array) -> None:
        for place, vector in _index_vectors(indices, rank, listed, paired) if x.size else ():
            starts, fits = _starts(code, vector, x.shape, sizes)
            clipped = operation.settings["mode"] == GatherScatterMode.CLIP
            use = known(True, BOOL) if clipped else fits
            _update(code, result, starts, windows[(*place, ...)].reshape(sizes), combine, use)

    return _changed(operation, x, change, indices, new)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, _replace),
    **{
        f"scatter-{name}": partial(_scatter, combiner(name))
        for name in ("add", "sub", "mul", "min", "max")
    },
}
