"""Branches and loops.

One that is the same for all paths is a plain branch or loop. One that differs by path goes on while
any path of a vector needs it, and changes only those that do.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxepi.numerics.tracing.dependence import Dependence
from jaxepi.numerics.tracing.jaxprs import Trace, aval, called, scan_parts, while_parts

from . import scalars
from .arrays import (
    SHARED_SMALL,
    SMALL,
    Array,
    Changed,
    Memory,
    Scratch,
    Table,
    array_of,
    assign,
    copy,
    each,
    is_varying,
    numbers,
)
from .code import Code, Variable
from .rules import reshaped
from .values import BOOL, Level, Value, known


class Evaluator(Protocol):
    """What these rules need of the interpreter. Its operands may not be in the kernel yet."""

    code: Code
    scratch: Scratch
    dependence: Dependence
    indexed: set[tuple[int, ...]]

    def evaluate(self, trace: Trace, inputs: Sequence[Any]) -> list[Any]: ...

    def array(self, operand: Any) -> Array: ...

    def varies(self, operand: Any) -> bool: ...

    def conditionally(self) -> contextlib.AbstractContextManager[None]: ...


class _Holder:
    """An array that a loop carries, or that the branches of a condition set."""

    def __init__(self, evaluator: Evaluator, like: Var | Literal, varying: bool) -> None:
        self._code = code = evaluator.code
        self._scratch = evaluator.scratch
        self._kind = kind = aval(like)
        self._table = None
        self._variables = []
        in_registers = varying and kind.shape not in evaluator.indexed
        if kind.size > (SMALL if in_registers else SHARED_SMALL):
            self._table = self._scratch.table(kind.shape, kind.dtype, varying)
        else:
            self._variables = [Variable(code, kind.dtype, varying) for _ in range(kind.size)]

    def get(self) -> Array:
        return self._table or array_of([each.get() for each in self._variables], self._kind.shape)

    def clear(self) -> None:
        zero = array_of([known(0, self._kind.dtype)], ())
        self.setter(zero if self._table else np.broadcast_to(zero, self._kind.shape), None)()

    @property
    def memory(self) -> Memory | None:
        return self._table and self._table.memory

    def holds(self, array: Array) -> bool:
        return array is self._table

    def detached(self, new: Array, overwritten: Collection[Memory]) -> Array:
        """`new`, out of any memory that is about to be `overwritten`."""
        if not isinstance(new, Table) or new is self._table or new.memory not in overwritten:
            return new
        if self._table is None:
            return numbers(self._code, new)
        spare = self._scratch.table(new.shape, self._kind.dtype, is_varying(new))
        copy(self._code, spare, new)
        return spare

    def setter(self, new: Array, mask: Value | None) -> Callable[[], object]:
        """Reads `new` now, and sets the paths in `mask` to it when called."""
        code = self._code
        table = self._table

        def kept(code: Code, new: Value, old: Value) -> Value:
            return scalars.select(code, mask, new, old) if mask else new

        if table is None:
            values = each(code, kept, new, self.get()) if mask else numbers(code, new)
            setters = [v.setter(x) for v, x in zip(self._variables, values.flat, strict=True)]
            return lambda: [setter() for setter in setters]
        if new is table:
            return lambda: None
        return lambda: assign(code, table, kept, new, table) if mask else copy(code, table, new)


def _set(
    evaluator: Evaluator,
    holders: Sequence[_Holder],
    values: Sequence[Any],
    mask: Value | None = None,
    *,
    swaps: bool = False,
) -> None:
    """With `swaps`, the values may have been read from these same holders."""
    in_place = []
    others = []
    for holder, value in zip(holders, values, strict=True):
        if mask is None and isinstance(value, Changed) and holder.holds(value.before):
            in_place.append(value)
        else:
            others.append((holder, evaluator.array(value)))
    if swaps and (tables := {holder.memory for holder in holders if holder.memory}):
        others = [(holder, holder.detached(x, tables)) for holder, x in others]
        if any(table.level is not Level.varying for table in tables):
            # All the paths must have read a shared table before it changes.
            evaluator.code.barrier()
    # What goes into a table is read as it is written, so the variables change last.
    others.sort(key=lambda pair: pair[0].memory is None)
    setters = [holder.setter(x, mask) for holder, x in others]
    for changed in in_place:
        changed.change(changed.before)
    for setter in setters:
        setter()


def _holders(
    evaluator: Evaluator, likes: Sequence[Var | Literal], varying: Sequence[bool]
) -> list[_Holder]:
    return [_Holder(evaluator, like, mark) for like, mark in zip(likes, varying, strict=False)]


def _values(holders: Sequence[_Holder]) -> list[Array]:
    return [holder.get() for holder in holders]


def _placed(code: Code, marks: Sequence[bool], masked: bool) -> contextlib.AbstractContextManager:
    """Control flow that touches no path's own values need not end the sweep."""
    if masked or not any(marks):
        return code.nested(Level.varying if masked else Level.uniform)
    return contextlib.nullcontext()


@contextlib.contextmanager
def _masking(code: Code, mask: Value | None) -> Iterator[None]:
    before, code.mask = code.mask, mask or code.mask
    yield
    code.mask = before


def _among_active(code: Code, marked: Value) -> Value:
    return scalars.bitwise("and", code, code.mask or code.present(), marked)


def _cond(evaluator: Evaluator, equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    code = evaluator.code
    branches = [Trace.of(branch) for branch in equation.params["branches"]]
    index = numbers(code, evaluator.array(inputs[0])).item()
    index = scalars.clamp(code, known(0, index.dtype), index, known(len(branches) - 1, index.dtype))
    if index.number is not None:
        return evaluator.evaluate(branches[index.number], inputs[1:])
    marks = [index.varying, *map(evaluator.varies, inputs[1:])]
    with _placed(code, marks, index.varying), evaluator.conditionally():
        results = _holders(
            evaluator, equation.outvars, evaluator.dependence.of_equation(equation, marks)
        )
        if index.varying:
            for result in results:
                result.clear()
        for number, branch in enumerate(branches):
            taken = scalars.compare("eq", code, index, known(number, index.dtype))
            mask = _among_active(code, taken) if index.varying else None
            with code.when(scalars.anywhere(code, mask) if mask else taken), _masking(code, mask):
                _set(evaluator, results, evaluator.evaluate(branch, inputs[1:]), mask)
        return _values(results)


def _scan(evaluator: Evaluator, equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    code = evaluator.code
    body = called(equation)
    length = equation.params["length"]
    small = all(aval(var).size <= SMALL for var in (*equation.invars, *equation.outvars))
    if length == 1 or (small and 0 < length <= (equation.params["unroll"] or length)):
        return _unrolled(evaluator, equation, inputs)
    marks = [evaluator.varies(each) for each in inputs]
    varying = evaluator.dependence.of_equation(equation, marks)
    constants, first, rows = scan_parts(equation, inputs)
    count = len(first)
    kinds = [aval(var) for var in scan_parts(equation, equation.invars)[2]]
    with _placed(code, marks, masked=False):
        tables = [
            evaluator.scratch.holding(evaluator.array(each), kind.dtype)
            for each, kind in zip(rows, kinds, strict=True)
        ]
        stacks = [
            evaluator.scratch.table(aval(var).shape, aval(var).dtype, mark)
            for var, mark in zip(equation.outvars[count:], varying[count:], strict=True)
        ]
        carry = _holders(evaluator, equation.outvars[:count], varying)
        _set(evaluator, carry, first)
        with code.counting(length) as turn:
            if equation.params["reverse"]:
                turn = scalars.subtract(code, known(length - 1), turn)
            row = [table.row(code, turn) for table in tables]
            results = evaluator.evaluate(body, [*constants, *_values(carry), *row])
            for stack, result in zip(stacks, results[count:], strict=True):
                copy(code, stack.row(code, turn), evaluator.array(result))
            _set(evaluator, carry, results[:count], swaps=True)
        return [*_values(carry), *stacks]


def _unrolled(evaluator: Evaluator, equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    code = evaluator.code
    order = -1 if equation.params["reverse"] else 1
    constants, carry, rows = scan_parts(equation, inputs)
    rows = [evaluator.array(each) for each in rows]
    turns = []
    for turn in range(equation.params["length"])[::order]:
        row = [x.row(code, known(turn)) if isinstance(x, Table) else x[turn, ...] for x in rows]
        results = evaluator.evaluate(called(equation), [*constants, *carry, *row])
        carry = results[: len(carry)]
        turns.append([evaluator.array(each) for each in results[len(carry) :]])
    if len(turns) == 1:
        return [*carry, *(reshaped(code, x, (1, *x.shape)) for x in turns[0])]
    stacks = zip(*turns[::order], strict=True)
    return [*carry, *(np.stack([numbers(code, x) for x in stack]) for stack in stacks)]


def _while(evaluator: Evaluator, equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    code = evaluator.code
    marks = [evaluator.varies(each) for each in inputs]
    varying, masked = evaluator.dependence.of_loop(equation, marks)
    of_test, of_body, first = while_parts(equation, inputs)

    def test(carry: Sequence[Any]) -> Value:
        trace = Trace.of(equation.params["cond_jaxpr"])
        return numbers(code, evaluator.array(*evaluator.evaluate(trace, [*of_test, *carry]))).item()

    def body(carry: Sequence[Any]) -> list[Any]:
        with evaluator.conditionally():
            return evaluator.evaluate(Trace.of(equation.params["body_jaxpr"]), [*of_body, *carry])

    with _placed(code, marks, masked):
        carry = _holders(evaluator, equation.outvars, varying)
        _set(evaluator, carry, first)
        if masked:
            return _masked_loop(evaluator, equation, carry, varying, test, body)
        with code.loop() as go_on_if:
            go_on_if(test(_values(carry)))
            _set(evaluator, carry, body(_values(carry)), swaps=True)
        return _values(carry)


def _masked_loop(
    evaluator: Evaluator,
    equation: JaxprEqn,
    carry: Sequence[_Holder],
    varying: Sequence[bool],
    test: Callable[[Sequence[Any]], Value],
    body: Callable[[Sequence[Any]], list[Any]],
) -> list[Any]:
    """The paths that go on have all taken equally many turns, so a counter stays one number.

    Each path notes such a number as it was at its own last turn.
    """
    code = evaluator.code
    shared = [holder for holder, mark in zip(carry, varying, strict=True) if not mark]
    results = [
        holder if mark else _Holder(evaluator, var, varying=True)
        for holder, mark, var in zip(carry, varying, equation.outvars, strict=True)
    ]
    _set(evaluator, results, _values(carry))
    going = Variable(code, BOOL, varying=True)
    going.set(code.mask or code.present())
    with code.loop() as go_on_if:
        now = _values(carry)
        with _masking(code, before := going.get()):
            mask = scalars.bitwise("and", code, before, test(now))
        go_on_if(scalars.anywhere(code, mask))
        going.set(mask)
        with _masking(code, mask):
            following = body(now)
        _set(evaluator, results, following, mask, swaps=True)
        same = [value for value, mark in zip(following, varying, strict=True) if not mark]
        _set(evaluator, shared, same, swaps=True)
    return _values(results)


RULES: dict[str, Callable[[Evaluator, JaxprEqn, Sequence[Any]], list[Any]]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
