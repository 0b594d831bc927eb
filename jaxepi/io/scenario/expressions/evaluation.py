"""Evaluating parsed expressions on arrays. A vector runs over groups."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.axes import Axes
from jaxepi.models.base import mix
from jaxepi.numerics.arrays import floats, safe_sqrt
from jaxepi.numerics.tracing.switches import continuous

from . import axial
from .axial import Axial
from .parser import Expression

_LARGEST_WHOLE_POWER = 63
"""Up to this, a whole power is repeated multiplication, whose derivative exists at zero too."""

_JUST_POSITIVE = 1e-30
"""The gap of a >= b at equality. It is far below any real gap, yet normal in single precision."""

Value = Float[Array, "..."] | Axial
Operand = Value | float | str
"""A number in the text stays a Python float, so that a whole power can be told from others. Text is
the name of an axis."""


@continuous
def _real_power(base: Float[Array, "..."], exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    """A power whose derivatives at a base of zero are 0 where they would be infinite.

    An empty compartment stays empty whatever the parameters, so such a slope is multiplied by
    zero in a path's gradient. An analysis that needs the slope itself asks `is_steep` first.
    """
    empty = (base == 0) & ~jnp.isnan(exponent)
    at_zero = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, jnp.inf))
    at_zero = jnp.where(exponent == 1, base, jnp.where(exponent == 2, base * base, at_zero))
    return jnp.where(empty, at_zero, jnp.where(empty, 1, base) ** exponent)


_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "**": _real_power,
    "exp": jnp.exp,
    "log": jnp.log,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tanh": jnp.tanh,
    "sqrt": continuous(lambda x: jnp.where(x < 0, jnp.nan, safe_sqrt(x))),
}
"""The operations whose derivative can be infinite or NaN, so that `where` must guard them."""

_PLAIN: dict[str, Callable[..., Array]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "negative": jnp.negative,
    "abs": jnp.abs,
    "floor": jnp.floor,
    "mod": jnp.mod,
    "inclusive": lambda gap: gap + jnp.where(gap == 0, _JUST_POSITIVE, 0),
    "where": lambda test, yes, no: jnp.where(
        jnp.isnan(test), jnp.nan, jnp.where(test != 0, yes, no)
    ),
}
# On a tie the derivative follows the first argument, as in max(I, 0) with nobody infected.
_OF_TWO = {
    "max": continuous(lambda a, b: jnp.where((a < b) | jnp.isnan(b), b, a)),
    "min": continuous(lambda a, b: jnp.where((a > b) | jnp.isnan(b), b, a)),
}
_OVER_GROUPS = {"sum": jnp.sum, "min": jnp.min, "max": jnp.max}
_COMPARE = {
    "<": jnp.less,
    "<=": jnp.less_equal,
    ">": jnp.greater,
    ">=": jnp.greater_equal,
    "==": jnp.equal,
    "!=": jnp.not_equal,
}


def _guarded(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, with a derivative of zero wherever its value is not finite.

    Such a value is harmless in the branch that `where` drops, but its derivative would turn every
    gradient into NaN. If it is not dropped, the value itself shows.
    """
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value = function(*primals)
        sound = functools.reduce(operator.and_, map(jnp.isfinite, primals), jnp.isfinite(value))

        def safely(*operands: Array) -> Array:
            return jnp.where(sound, function(*(jnp.where(sound, x, 1) for x in operands)), 0)

        return value, jax.jvp(safely, primals, tangents)[1]

    return guarded


def evaluate(
    expression: Expression,
    lookup: Callable[[str, str], Value],
    groups: int,
    guard: bool = False,
    axes: Axes | None = None,
) -> Value:
    """The value of an expression.

    Args:
        lookup: gives the value of `("name", name)` and of `("total", flow)`.
        groups: how many there are. Without `axes`, a single number counts once for each in `sum`
            and `@`.
        guard: keep gradients finite through branches that `where` drops.
    """
    stack: list[Operand] = []
    for code, argument in expression.program:
        if code in ("number", "axis"):
            stack.append(float(argument) if code == "number" else str(argument))
        elif code in ("name", "total"):
            stack.append(lookup(code, str(argument)))
        else:
            first = len(stack) - int(argument)
            stack[first:] = _apply(code, stack[first:], groups, guard, axes)
    return _as_value(stack[0])


def _as_value(operand: Operand) -> Value:
    return operand if isinstance(operand, Axial) else floats(operand)


def _apply(
    code: str, operands: list[Operand], groups: int, guard: bool, axes: Axes | None
) -> list[Operand]:
    """What replaces the `operands` of one operation on the stack."""
    last = operands[-1]
    if code == "negative" and isinstance(last, float):
        return [-last]
    if code == "unlink":
        return [_as_value(operands[0])]
    if code == "@" or code.endswith(" over") or (code in _OVER_GROUPS and len(operands) == 1):
        found = _across_groups(code, operands, groups, axes)
        # Without axes, only a sparse matrix needs more than a plain array.
        return [found.flat() if isinstance(found, Axial) and axes is None else found]
    function = _ARITHMETIC.get(code)
    if code == "**" and isinstance(last, float) and _is_whole_power(last):
        function = _power(int(last))
        operands = operands[:1]
    values = list(map(_as_value, operands))
    arrays = [each for each in values if not isinstance(each, Axial)]
    if len(arrays) < len(values):
        arrays, as_operand = axial.entrywise(code, values)
    else:
        arrays, as_operand = _aligned(arrays), lambda array: array
    if code.startswith("link"):
        *earlier, left, right = arrays
        holds = _COMPARE[code.removeprefix("link")](left, right).astype(float)
        return [as_operand(holds * earlier[0] if earlier else holds), values[-1]]
    if code in _OF_TWO:
        # A number goes last, so that max(0, I) has the slope of I too.
        numbers_last = sorted(range(len(arrays)), key=lambda at: isinstance(operands[at], float))
        return [as_operand(functools.reduce(_OF_TWO[code], [arrays[at] for at in numbers_last]))]
    if function is None:
        return [as_operand(_PLAIN[code](*arrays))]
    return [as_operand((_guarded(function) if guard else function)(*arrays))]


def _across_groups(code: str, operands: list[Operand], groups: int, axes: Axes | None) -> Value:
    names = [each for each in operands if isinstance(each, str)]
    values = [_as_value(each) for each in operands if not isinstance(each, str)]
    arrays = [each for each in values if not isinstance(each, Axial)]
    name = code.removesuffix(" over")
    if axes is None and names:
        raise InputError(
            f"{name}() names the axis '{names[0]}', and [model] has no axes. Remove it."
        )
    if axes is None and len(arrays) == len(values):
        return (
            _product(*arrays, groups=groups)
            if code == "@"
            else _over_groups(code, *arrays, groups=groups)
        )
    if code == "@":
        return axial.product(*values, shape=axes.shape if axes else (groups,))
    places = [axes.place(each) for each in names] if axes and names else None
    return axial.reduced(name, _OVER_GROUPS[name], values[0], places)


def _power(exponent: int) -> Callable[..., Array]:
    return lambda base: base**exponent


def _is_whole_power(exponent: float) -> bool:
    return exponent.is_integer() and abs(exponent) <= _LARGEST_WHOLE_POWER


def _aligned(arrays: list[Array]) -> list[Array]:
    """`arrays` with equal numbers of axes, so that they combine under strict promotion too."""
    lengths = sorted({array.shape[-1] for array in arrays if array.ndim} - {1})
    if len(lengths) > 1:
        raise InputError(
            f"it combines lists of {lengths[0]} and {lengths[1]} values. Give them equal lengths."
        )
    rank = max(array.ndim for array in arrays)
    return [array[(np.newaxis,) * (rank - array.ndim)] if array.ndim else array for array in arrays]


def _over_groups(code: str, array: Array, groups: int) -> Float[Array, ""]:
    if array.ndim > 1:
        raise InputError(f"{code}() takes a vector over groups, not a matrix. Apply it with @.")
    # A longer vector may run over something else, such as the times of a curve.
    return _OVER_GROUPS[code](array if array.size > 1 else jnp.broadcast_to(array, (groups,)))


def _product(left: Array, right: Array, groups: int) -> Array:
    for length in (*left.shape, *right.shape):
        if length not in (1, groups):
            raise InputError(
                f"@ runs over the {groups} group(s), and is given {length} values. Use lists and"
                " matrices by group."
            )
    if right.ndim == 2:
        return jnp.matmul(left if left.ndim else jnp.full(groups, left), right, precision="highest")
    right = jnp.broadcast_to(right, (groups,))
    return jnp.sum(left * right) if left.ndim == 1 else mix(left, right)
