"""An abstract interpreter of jaxprs. Each analysis in this package subclasses it."""

import abc
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

from .jaxprs import CALLS, Trace, aval, called, scan_parts

Value = TypeVar("Value")

_LONGEST_LOOP = 64
"""A loop of more turns stays closed, since writing it out would take too long to trace."""


class Interpreter(abc.ABC, Generic[Value]):
    """Carries a `Value` for each array through a trace."""

    @abc.abstractmethod
    def constant(self, array: Any) -> Value:
        """The value of an array that is part of the trace."""

    @abc.abstractmethod
    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        """The results of one operation. To look within it, `run` what `opened` gives."""

    def run(self, trace: Trace, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = trace.jaxpr
        constants = trace.constants or [None] * len(jaxpr.constvars)
        known = dict(zip(jaxpr.constvars, map(self.constant, constants), strict=True))
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Var | Literal) -> Value:
            return self.constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


def compute(equation: JaxprEqn, arrays: Sequence[Any]) -> list[Array]:
    """The results of an operation on these arrays."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def opened(equation: JaxprEqn) -> Trace | None:
    """A call, a branch or a short loop as straight code with the same inputs and results.

    A function with a custom derivative gives the code of its value, without that derivative.
    """
    name = equation.primitive.name
    if name in CALLS:
        return called(equation)
    if name == "cond":
        straight = _every_branch
    elif name == "scan" and 0 < equation.params["length"] <= _LONGEST_LOOP:
        straight = _every_turn
    else:
        return None
    shapes = [jax.ShapeDtypeStruct(aval(each).shape, aval(each).dtype) for each in equation.invars]
    return Trace.of(jax.make_jaxpr(lambda *inputs: straight(equation, inputs))(*shapes))


def _evaluate(trace: Trace, inputs: Sequence[Array]) -> list[Array]:
    results = jaxpr_as_fun(ClosedJaxpr(trace.jaxpr, trace.constants))(*inputs)
    return [jnp.asarray(result) for result in results]


def _every_branch(equation: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    index, *operands = inputs
    branches = [_evaluate(Trace.of(branch), operands) for branch in equation.params["branches"]]
    return [jax.lax.select_n(index, *options) for options in zip(*branches, strict=True)]


def _every_turn(equation: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    constants, carry, rows = scan_parts(equation, inputs)
    way = -1 if equation.params["reverse"] else 1
    kept = []
    for turn in range(equation.params["length"])[::way]:
        results = _evaluate(called(equation), [*constants, *carry, *(row[turn] for row in rows)])
        carry = results[: len(carry)]
        kept.append(results[len(carry) :])
    return [*carry, *(jnp.stack(column) for column in zip(*kept[::way], strict=True))]
