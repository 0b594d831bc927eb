"""What each primitive without control flow does to arrays, number by number."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxepi.numerics.tracing.jaxprs import aval

from . import scalars
from .arrays import (
    SMALL,
    Array,
    Changed,
    Scratch,
    Shape,
    Table,
    array_of,
    assign,
    constants,
    each,
    is_varying,
    numbers,
    require_small,
)
from .code import Code
from .values import Unsupported, Value, known

Scalar = Callable[..., Value]
"""From the code and one value of each operand to one value of the result."""


class Operation(NamedTuple):
    """An equation of a trace, and where its instructions go."""

    equation: JaxprEqn
    code: Code
    scratch: Scratch

    @property
    def settings(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def shape(self) -> Shape:
        return aval(self.equation.outvars[0]).shape

    @property
    def dtype(self) -> np.dtype:
        return aval(self.equation.outvars[0]).dtype

    def numbers(self, array: Array) -> np.ndarray:
        return numbers(self.code, array)


Rule = Callable[..., Array | Changed | list[Array]]
"""From an `Operation` and its operands to its result, or to a list of them."""


def elementwise(function: Scalar, operation: Operation, *operands: Array) -> Array:
    if math.prod(operation.shape) <= SMALL:
        return each(operation.code, function, *operands)
    pairs = zip(operands, operation.equation.invars, strict=True)
    tables = [operation.scratch.holding(x, aval(var).dtype) if x.shape else x for x, var in pairs]
    tables = [_broadcast(x, operation.shape, range(len(x.shape))) if x.shape else x for x in tables]
    varying = any(map(is_varying, operands))
    result = operation.scratch.table(operation.shape, operation.dtype, varying)
    assign(operation.code, result, function, *tables)
    return result


def _select_n(code: Code, index: Value, *cases: Value) -> Value:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        reached = index
        if index.dtype.kind != "b":
            reached = scalars.compare("ge", code, index, known(number, index.dtype))
        chosen = scalars.select(code, reached, case, chosen)
    return chosen


def _reciprocal_root(code: Code, a: Value) -> Value:
    return scalars.divide(code, known(1, a.dtype), scalars.intrinsic("sqrt", code, a))


def _one_minus_square(code: Code, a: Value) -> Value:
    one = known(1, a.dtype)
    return scalars.multiply(code, scalars.add(code, one, a), scalars.subtract(code, one, a))


def _multiply_add(code: Code, a: Value, b: Value, c: Value) -> Value:
    return scalars.add(code, scalars.multiply(code, a, b), c)


def _polynomial(code: Code, x: Value, *coefficients: Value) -> Value:
    """By Horner's rule. The constant term comes first."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = _multiply_add(code, total, x, coefficient)
    return total


SCALAR: dict[str, Scalar] = {
    "add": scalars.add,
    "add_any": scalars.add,
    "sub": scalars.subtract,
    "div": scalars.divide,
    "rem": scalars.remainder,
    "neg": scalars.negate,
    "abs": scalars.absolute,
    "sign": scalars.sign,
    "max": partial(scalars.extreme, "gt"),
    "min": partial(scalars.extreme, "lt"),
    "clamp": scalars.clamp,
    "square": lambda code, a: scalars.multiply(code, a, a),
    "one_minus_square": _one_minus_square,
    "fmuladd": _multiply_add,
    "polynomial": _polynomial,
    "rsqrt": _reciprocal_root,
    "is_finite": scalars.is_finite,
    "not": scalars.invert,
    "select_n": _select_n,
    "shift_left": partial(scalars.shift, "shl"),
    "shift_right_logical": partial(scalars.shift, "lshr"),
    "shift_right_arithmetic": partial(scalars.shift, "ashr"),
    **{name: partial(scalars.intrinsic, name) for name in ("sqrt", "floor", "ceil")},
    **{name: partial(scalars.bitwise, name) for name in ("and", "or", "xor")},
    **{name: partial(scalars.compare, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{f"{name}_to": partial(scalars.compare_in_total_order, name) for name in ("lt", "le")},
}


def _multiply(operation: Operation, *operands: Array) -> Array:
    """Its result may have a wider type than its operands."""

    def product(code: Code, *factors: Value) -> Value:
        return scalars.multiply(code, *(scalars.convert(code, x, operation.dtype) for x in factors))

    return elementwise(product, operation, *operands)


def _to_type(function: Scalar, operation: Operation, x: Array) -> Array:
    if aval(operation.equation.invars[0]).dtype == operation.dtype:
        return x
    return elementwise(lambda code, a: function(code, a, operation.dtype), operation, x)


def _round(operation: Operation, x: Array) -> Array:
    to_even = operation.settings["rounding_method"].name == "TO_NEAREST_EVEN"
    function = partial(scalars.intrinsic, "roundeven") if to_even else scalars.round_away
    return elementwise(function, operation, x)


def _integer_power(operation: Operation, x: Array) -> Array:
    exponent = operation.settings["y"]
    return elementwise(lambda code, a: scalars.integer_power(code, a, exponent), operation, x)


def _reduce_precision(operation: Operation, x: Array) -> Array:
    """`jax.checkpoint` marks what it stores with this, at the precision that it already has."""
    own = np.finfo(operation.dtype)
    settings = operation.settings
    if settings["exponent_bits"] < own.nexp or settings["mantissa_bits"] < own.nmant:
        raise Unsupported("it has no rule for the operation 'reduce_precision'")
    return x


# Rearranging. A table gets another view of its memory, where it can.


def _broadcast(x: Array, shape: Shape, axes: Sequence[int]) -> Array:
    if isinstance(x, Table):
        strides = [0] * len(shape)
        for axis, size, stride in zip(axes, x.shape, x.strides, strict=True):
            strides[axis] = stride if size > 1 else 0
        return dataclasses.replace(x, shape=shape, strides=tuple(strides))
    sizes = dict(zip(axes, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _broadcast_in_dim(operation: Operation, x: Array) -> Array:
    if math.prod(operation.shape) > SMALL:
        x = operation.scratch.holding(x, operation.dtype)
    return _broadcast(x, operation.shape, operation.settings["broadcast_dimensions"])


def reshaped(code: Code, x: Array, shape: Shape) -> Array:
    if isinstance(x, Table):
        long = [(size, stride) for size, stride in zip(x.shape, x.strides, strict=True) if size > 1]
        if x.size and [size for size, _ in long] == [size for size in shape if size > 1]:
            strides = (stride for _, stride in long)
            kept = tuple(next(strides) if size > 1 else 0 for size in shape)
            return dataclasses.replace(x, shape=shape, strides=kept)
        if x.strides == Table.of(x.memory, x.shape).strides:
            return dataclasses.replace(Table.of(x.memory, shape), offset=x.offset)
    return numbers(code, x).reshape(shape)


def _reshape(operation: Operation, x: Array) -> Array:
    if (
        order := operation.settings.get("dimensions")
    ) and operation.equation.primitive.name == "reshape":
        x = transposed(x, order)
    return reshaped(operation.code, x, operation.shape)


def transposed(x: Array, order: Sequence[int]) -> Array:
    if not isinstance(x, Table):
        return x.transpose(order)
    shape, strides = (tuple(sizes[axis] for axis in order) for sizes in (x.shape, x.strides))
    return dataclasses.replace(x, shape=shape, strides=strides)


def _slice(operation: Operation, x: Array) -> Array:
    starts = operation.settings["start_indices"]
    steps = operation.settings["strides"] or [1] * len(starts)
    if not isinstance(x, Table):
        return x[(*map(slice, starts, operation.settings["limit_indices"], steps), ...)]
    view = x.window(operation.code, [known(start) for start in starts], operation.shape)
    strides = tuple(stride * step for stride, step in zip(x.strides, steps, strict=True))
    return dataclasses.replace(view, strides=strides)


def _pad(operation: Operation, x: np.ndarray, filling: np.ndarray) -> np.ndarray:
    result = np.full(operation.shape, filling.item(), object)
    sources, targets = [], []
    for size, room, (low, _, gap) in zip(
        x.shape, operation.shape, operation.settings["padding_config"], strict=True
    ):
        # Padding below zero cuts entries off.
        places = low + (gap + 1) * np.arange(size)
        sources.append(np.flatnonzero((places >= 0) & (places < room)))
        targets.append(places[sources[-1]])
    result[np.ix_(*targets)] = x[np.ix_(*sources)]
    return result


def _iota(operation: Operation) -> np.ndarray:
    require_small(operation.shape)
    index = np.indices(operation.shape)[operation.settings["dimension"]]
    return constants(index.astype(operation.dtype))


def _unstack(operation: Operation, x: np.ndarray) -> list[Array]:
    rows = np.moveaxis(x, operation.settings["axis"], 0)
    return [rows[index, ...] for index in range(len(rows))]


def _split(operation: Operation, x: np.ndarray) -> list[Array]:
    ends = np.cumsum(operation.settings["sizes"])[:-1]
    return list(np.split(x, ends, operation.settings["axis"]))


def on_numbers(rule: Rule) -> Rule:
    """For a rule that cannot work on a table."""

    def written_out(operation: Operation, *operands: Array) -> Array | Changed | list[Array]:
        for result in operation.equation.outvars:
            require_small(aval(result).shape)
        return rule(operation, *map(operation.numbers, operands))

    return written_out


def _zeros(operation: Operation) -> Array:
    zero = array_of([known(0, operation.dtype)], ())
    if math.prod(operation.shape) > SMALL:
        zero = operation.scratch.holding(zero, operation.dtype)
    return _broadcast(zero, operation.shape, ())


_WRITTEN_OUT: dict[str, Rule] = {
    "concatenate": lambda operation, *xs: np.concatenate(xs, operation.settings["dimension"]),
    "stack": lambda operation, *xs: np.stack(xs, operation.settings["axis"]),
    "tile": lambda operation, x: np.tile(x, operation.settings["reps"]),
    "rev": lambda operation, x: np.flip(x, tuple(operation.settings["dimensions"])),
    "unstack": _unstack,
    "split": _split,
    "pad": _pad,
    "iota": _iota,
}

UNCHANGED = (
    *("copy", "name", "stop_gradient", "nonbatchable", "nondifferentiable_backward"),
    # A kernel runs on one device.
    "reshard",
)

RULES: dict[str, Rule] = {
    **{name: partial(elementwise, function) for name, function in SCALAR.items()},
    **{name: on_numbers(rule) for name, rule in _WRITTEN_OUT.items()},
    "optimization_barrier": lambda operation, *xs: list(xs),
    "mul": _multiply,
    "convert_element_type": partial(_to_type, scalars.convert),
    "bitcast_convert_type": partial(_to_type, scalars.bitcast),
    "round": _round,
    "reduce_precision": _reduce_precision,
    "integer_pow": _integer_power,
    "broadcast_in_dim": _broadcast_in_dim,
    "empty": _zeros,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda operation, x: transposed(x, operation.settings["permutation"]),
    "slice": _slice,
}
