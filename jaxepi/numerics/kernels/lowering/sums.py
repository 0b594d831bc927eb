"""The rules for sums, products of matrices, and their like. A large one is a loop."""

import functools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxepi.numerics.tracing.jaxprs import aval

from . import scalars
from .arrays import SMALL, Array, Table, array_of, copy, each, is_varying, require_small
from .code import Code, Variable
from .rules import SCALAR, Operation, Rule, Scalar, on_numbers, transposed
from .values import Level, Unsupported, Value, known

_MOST_PRODUCTS = 512
"""A product of matrices with more terms is a loop over its rows."""


def _along(x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`x` with one row for each entry of a result that has lost these axes."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    rows = math.prod(x.shape[axis] for axis in kept)
    return x.transpose([*kept, *axes]).reshape(rows, math.prod(x.shape[axis] for axis in axes))


def _neutral(name: str, dtype: np.dtype) -> Value:
    if name in ("max", "min"):
        if dtype.kind == "f":
            return known(-np.inf if name == "max" else np.inf, dtype)
        if dtype.kind == "b":
            return known(name == "min", dtype)
        return known(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    return known({"mul": 1, "and": -1}.get(name, 0), dtype)


def combiner(name: str) -> Scalar:
    return scalars.multiply if name == "mul" else SCALAR[name]


def _reduce(name: str, operation: Operation, x: Array) -> np.ndarray:
    code = operation.code
    combine = partial(combiner(name), code)
    neutral = _neutral(name, operation.dtype)

    def reduced(x: Array, axes: Sequence[int]) -> list[Value]:
        rows = _along(operation.numbers(x), axes)
        return [functools.reduce(combine, row) if len(row) else neutral for row in rows]

    axes = sorted(operation.settings["axes"])
    if not (isinstance(x, Table) and x.size > SMALL and axes):
        return array_of(reduced(x, axes), operation.shape)
    # A loop runs along the first of the axes.
    x = _leading(x, axes[0])
    require_small(operation.shape)
    with code.nested(Level.varying if is_varying(x) else Level.uniform):
        totals = [
            Variable(code, x.memory.dtype, is_varying(x)) for _ in np.ndindex(operation.shape)
        ]
        for total in totals:
            total.set(neutral)
        with code.counting(x.shape[0]) as index:
            parts = reduced(x.row(code, index), [axis - 1 for axis in axes[1:]])
            for total, part in zip(totals, parts, strict=True):
                total.set(combine(total.get(), part))
        return array_of([total.get() for total in totals], operation.shape)


def _accumulate(name: str, operation: Operation, x: np.ndarray) -> np.ndarray:
    result = x.copy()
    rows = np.moveaxis(result, operation.settings["axis"], 0)
    rows = rows[::-1] if operation.settings["reverse"] else rows
    for index in range(1, len(rows)):
        rows[index, ...] = each(
            operation.code, combiner(name), rows[index - 1, ...], rows[index, ...]
        )
    return result


def _place_of_extreme(test: str, operation: Operation, x: np.ndarray) -> np.ndarray:
    """The first of equals wins, and the first NaN wins over all."""
    code = operation.code
    places = []
    for best, *others in _along(x, operation.settings["axes"]):
        place = known(0, operation.dtype)
        for index, value in enumerate(others, start=1):
            better = scalars.compare(test, code, value, best)
            if value.dtype.kind == "f":
                better = scalars.add(code, better, scalars.compare("ne", code, value, value))
                better = scalars.bitwise(
                    "and", code, better, scalars.compare("eq", code, best, best)
                )
            best = scalars.select(code, better, value, best)
            place = scalars.select(code, better, known(index, operation.dtype), place)
        places.append(place)
    return array_of(places, operation.shape)


def _sort(operation: Operation, *operands: np.ndarray) -> list[Array]:
    """By exchanges of neighbours, which keeps equal keys in order. NaN comes last."""
    code = operation.code
    axis = operation.settings["dimension"]
    if operation.settings["num_keys"] > 1:
        raise Unsupported("it has no rule for the operation 'sort' by several keys")

    def is_after(code: Code, a: Value, b: Value) -> Value:
        after = scalars.compare("gt", code, a, b)
        if a.dtype.kind != "f":
            return after
        missing = scalars.compare("ne", code, a, a), scalars.compare("eq", code, b, b)
        return scalars.bitwise("or", code, after, scalars.bitwise("and", code, *missing))

    def exchange(arrays: list[np.ndarray], first: int) -> None:
        left = np.arange(first, len(arrays[0]) - 1, 2)
        swap = each(code, is_after, arrays[0][left], arrays[0][left + 1])
        for x in arrays:
            a, b = x[left], x[left + 1]
            x[left] = each(code, scalars.select, swap, b, a)
            x[left + 1] = each(code, scalars.select, swap, a, b)

    varying = any(map(is_varying, operands))
    with code.nested(Level.varying if varying else Level.uniform):
        tables = []
        for x, var in zip(operands, operation.equation.invars, strict=True):
            tables.append(operation.scratch.table(x.shape, aval(var).dtype, varying))
            copy(code, tables[-1], x)
        rows = [_leading(table, axis) for table in tables]
        with code.counting((operation.shape[axis] + 1) // 2):
            arrays = [operation.numbers(table) for table in rows]
            exchange(arrays, 0)
            exchange(arrays, 1)
            for table, x in zip(rows, arrays, strict=True):
                copy(code, table, x)
        return [operation.numbers(table) for table in tables]


def _leading(x: Table, axis: int) -> Table:
    moved = transposed(x, [axis, *(other for other in range(len(x.shape)) if other != axis)])
    assert isinstance(moved, Table)
    return moved


def _dot_general(operation: Operation, *operands: Array) -> Array:
    """Each operand is first laid out with its batch axes, its own, and those that are summed."""
    summed, batched = operation.settings["dimension_numbers"]
    laid_out = []
    for x, sums, batch in zip(operands, summed, batched, strict=True):
        own = [axis for axis in range(len(x.shape)) if axis not in (*sums, *batch)]
        laid_out.append(transposed(x, [*batch, *own, *sums]))
    left, right = laid_out
    batch, sums = len(batched[0]), len(summed[0])
    if not _is_long(left, right, batch, sums):
        return _product(operation, left, right, batch, sums).reshape(operation.shape)
    varying = is_varying(left) or is_varying(right)
    result = operation.scratch.table(operation.shape, operation.dtype, varying)
    pairs = zip(laid_out, operation.equation.invars, strict=True)
    left, right = (operation.scratch.holding(x, aval(var).dtype) for x, var in pairs)
    with operation.code.nested(Level.varying if varying else Level.uniform):
        _fill_with_product(operation, result, left, right, batch, sums)
    return result


def _is_long(left: Array, right: Array, batch: int, sums: int) -> bool:
    own = right.shape[batch : len(right.shape) - sums]
    return len(left.shape) + len(own) > sums and left.size * math.prod(own) > _MOST_PRODUCTS


def _fill_with_product(
    operation: Operation, result: Table, left: Table, right: Table, batch: int, sums: int
) -> None:
    code = operation.code
    if not _is_long(left, right, batch, sums):
        copy(code, result, _product(operation, left, right, batch, sums).reshape(result.shape))
        return
    # The result's first axis is a batch axis, or else the left one's own, or else the right one's.
    of_left = len(left.shape) > sums
    with code.counting(result.shape[0]) as index:
        _fill_with_product(
            operation,
            result=result.row(code, index),
            left=left.row(code, index) if of_left else left,
            right=right.row(code, index) if batch or not of_left else right,
            batch=max(batch - 1, 0),
            sums=sums,
        )


def _product(operation: Operation, left: Array, right: Array, batch: int, sums: int) -> np.ndarray:
    """Its entries, in order."""
    code = operation.code

    def as_matrices(x: Array) -> np.ndarray:
        own = len(x.shape) - sums
        sizes = [math.prod(part) for part in (x.shape[:batch], x.shape[batch:own], x.shape[own:])]
        return each(code, lambda code, a: scalars.convert(code, a, operation.dtype), x).reshape(
            sizes
        )

    def dot(row: np.ndarray, column: np.ndarray) -> Value:
        total = known(0, operation.dtype)
        for a, b in zip(row, column, strict=True):
            total = scalars.add(code, total, scalars.multiply(code, a, b))
        return total

    pairs = zip(as_matrices(left), as_matrices(right), strict=True)
    products = [dot(row, column) for rows, columns in pairs for row in rows for column in columns]
    return array_of(products, (len(products),))


RULES: dict[str, Rule] = {
    "dot_general": _dot_general,
    "reduce_sum": partial(_reduce, "add"),
    "reduce_prod": partial(_reduce, "mul"),
    **{f"reduce_{name}": partial(_reduce, name) for name in ("max", "min", "and", "or", "xor")},
    "sort": on_numbers(_sort),
    "argmax": on_numbers(partial(_place_of_extreme, "gt")),
    "argmin": on_numbers(partial(_place_of_extreme, "lt")),
    "cumsum": on_numbers(partial(_accumulate, "add")),
    "cumprod": on_numbers(partial(_accumulate, "mul")),
    **{f"cum{name}": on_numbers(partial(_accumulate, name)) for name in ("max", "min")},
}
