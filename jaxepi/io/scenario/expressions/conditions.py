"""Turning a condition into its gap: a continuous number that is positive while it holds.

A solver finds the time at which a condition becomes true as a root of the gap, and differentiates
that time through it. The gap of a > b is a − b. Conditions that must all hold have the least of
their gaps, and those of which one must hold have the greatest.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.io import limits

from .parser import Expression, Instruction

Program = tuple[Instruction, ...]

_JOINS = {"*": "min", "min": "min", "+": "max", "sum": "max", "max": "max"}
_JOINS |= {f"{name} over": f"{_JOINS[name]} over" for name in ("sum", "min", "max")}
"""An operation on conditions → the one that it comes to on their gaps."""


class _Operand(NamedTuple):
    """A part of an expression, with its gap if it is a condition, or else with why it has none."""

    program: Program
    gap: Program | None = None
    fault: str | None = None


def gap_of(condition: Expression, definitions: Iterable[tuple[str, Expression]] = ()) -> Expression:
    """The gap of a condition.

    Args:
        condition: comparisons, joined by `*` or `min` for "and", and by `+` or `max` for "or".
        definitions: names that may stand for conditions. Each comes after those that it uses.
    """
    named: dict[str, _Operand] = {}
    for name, definition in definitions:
        named[name] = _analysed(definition, named)
    whole = _analysed(condition, named)
    if whole.gap is None:
        fault = whole.fault or (
            "is not a condition. Write a comparison such as I > 100. Join several with * if all"
            " must hold, and with + if any may"
        )
        raise InputError(f'"{condition.text}" {fault}.')
    return Expression(text=condition.text, program=whole.gap)


def _analysed(expression: Expression, named: Mapping[str, _Operand]) -> _Operand:
    stack: list[_Operand] = []
    for instruction in expression.program:
        code, argument = instruction
        if code == "name" and argument in named:
            stack.append(named[str(argument)]._replace(program=(instruction,)))
        elif code == "axis":
            stack.append(_Operand(program=(instruction,), gap=(instruction,)))
        elif code in ("number", "name", "total"):
            stack.append(_Operand(program=(instruction,)))
        else:
            first = len(stack) - int(argument)
            stack[first:] = _combined(instruction, stack[first:])
    return stack[0]


def _combined(instruction: Instruction, operands: Sequence[_Operand]) -> list[_Operand]:
    code, count = instruction
    if code.startswith("link"):
        return [_compared(code.removeprefix("link"), operands), operands[-1]]
    if code == "unlink":
        chain = operands[0]
        return [chain._replace(program=(*chain.program, instruction))]
    program = (*(step for operand in operands for step in operand.program), instruction)
    gaps = [operand.gap for operand in operands if operand.gap is not None]
    if code not in _JOINS or len(gaps) < len(operands):
        faults = (operand.fault for operand in operands if operand.fault and code in _JOINS)
        return [_Operand(program=program, fault=next(faults, None))]
    # Definitions are written out, and each may use the one before it twice.
    if sum(map(len, gaps)) > limits.EXPRESSION_LENGTH:
        return [_Operand(program=program, fault="is too long when written out. Simplify it")]
    gap = (*(step for gap in gaps for step in gap), (_JOINS[code], count))
    return [_Operand(program=program, gap=gap)]


def _compared(symbol: str, operands: Sequence[_Operand]) -> _Operand:
    """One link of a chain of comparisons, together with any links before it."""
    *earlier, left, right = operands
    before = earlier[0] if earlier else left
    program = (*before.program, *right.program, ("link" + symbol, len(operands)))
    if symbol in ("==", "!="):
        fault = f"uses {symbol}, but a state that moves passes any one value by. Use >= or <="
        return _Operand(program=program, fault=fault)
    if left.gap is not None or right.gap is not None:
        fault = "compares a condition, which jumps. Join conditions with * for all, or + for any"
        return _Operand(program=program, fault=fault)
    greater, less = (left, right) if symbol.startswith(">") else (right, left)
    gap = (*greater.program, *less.program, ("-", 2))
    if symbol.endswith("="):
        gap = (*gap, ("inclusive", 1))
    if not earlier:
        return _Operand(program=program, gap=gap)
    if before.gap is None:
        return _Operand(program=program, fault=before.fault)
    return _Operand(program=program, gap=(*before.gap, *gap, ("min", 2)))
