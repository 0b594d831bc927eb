"""Along which axes each value of a scenario runs."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxepi.errors import InputError
from jaxepi.models.axes import Axes

from .parser import Expression


@dataclass(frozen=True)
class Placement:
    """How a value lies over the groups.

    Attributes:
        axes: those along which it varies, in the order of its own dimensions. `None` stands for
            all the groups as one dimension.
        matrix: whether it is a matrix along one axis. A sparse one holds just its entries.
    """

    axes: tuple[str, ...] | None
    matrix: bool = False


def by_length(what: str, shape: tuple[int, ...], axes: Axes, remedy: str) -> Placement:
    """The placement of a list or a square matrix that names no axis, if its length settles that."""
    matrix = len(shape) == 2
    if len(shape) > 2 or len(set(shape)) > 1:
        raise InputError(f"{what} has the shape {shape}, and names no axes. {remedy}")
    length = max(shape)
    fitting = [name for name, size in axes.sizes.items() if size == length]
    if len(fitting) == 1:
        return Placement((fitting[0],), matrix)
    if not fitting and length == len(axes):
        return Placement(None, matrix)
    if fitting:
        raise InputError(
            f"{what} is for {length} labels, which the axes {' and '.join(fitting)} each have, so"
            f" it could run along either. {remedy}"
        )
    sizes = ", ".join(f"{name} has {size}" for name, size in axes.sizes.items())
    raise InputError(
        f"{what} is for {length} labels, and no axis has so many: {sizes}. Give a value for each"
        " label of one axis."
    )


def axes_in(expression: Expression, known: Mapping[str, Placement], axes: Axes) -> Placement:
    """The axes that the value of `expression` has. A name that is not `known` has them all."""
    stack: list[Placement] = []
    for code, argument in expression.program:
        if code in ("name", "total"):
            whole = code == "total" or argument not in known
            stack.append(Placement(axes.names) if whole else known[str(argument)])
        elif code in ("number", "axis"):
            stack.append(Placement((str(argument),) if code == "axis" else ()))
        else:
            first = len(stack) - int(argument)
            stack[first:] = _applied(code, stack[first:], axes)
    return stack[0]


def _applied(code: str, operands: list[Placement], axes: Axes) -> list[Placement]:
    own = [set(axes.names if each.axes is None else each.axes) for each in operands]
    matrices = sum(each.matrix for each in operands)
    found = set().union(*own)
    if code.endswith(" over"):
        found = own[0].difference(*own[1:])
    elif code in ("sum", "min", "max") and len(operands) == 1:
        found = set()
    elif code == "@" and not matrices:
        found = own[0] ^ own[1]
    result = Placement(
        tuple(name for name in axes.names if name in found),
        matrix=matrices == 2 if code == "@" else matrices > 0,
    )
    return [result] * (2 if code.startswith("link") else 1)
