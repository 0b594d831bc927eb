"""Giving a guard against values below zero the slope that it has just above zero.

At I = 0, JAX gives `maximum(I, 0)` the slope ½, and `relu(I)` and `where(I > 0, I, 0)` the slope 0.
An empty compartment can only fill, so the slope that counts is 1. Wherever a value that depends on
the state ties with one that does not, the code is therefore read as if the first were just larger.
No value changes by that.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, PyTree

from .interpreter import Interpreter, compute
from .jaxprs import PLAIN_CALLS, Trace, called

Result = TypeVar("Result")

_HOLDS_IF_LEFT_IS_LARGER = {"gt": True, "ge": True, "lt": False, "le": False}
_LOGIC = {"and", "or", "not", "ne", "convert_element_type", "broadcast_in_dim"}


class _Value(NamedTuple):
    """`rising` is what a comparison, or logic on it, would give if the state were just larger."""

    array: ArrayLike
    varies: bool = False
    rising: Array | None = None


class _Reader(Interpreter[_Value]):
    def __init__(self) -> None:
        self.guards = 0

    def constant(self, array: ArrayLike) -> _Value:
        return _Value(array)

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        varies = any(each.varies for each in inputs)
        if varies and _may_hold_guard(equation):
            return self.run(called(equation), inputs)
        results = [_Value(x, varies) for x in compute(equation, [each.array for each in inputs])]
        if name in _LOGIC | {"select_n"} and any(each.rising is not None for each in inputs):
            (rising,) = compute(
                equation, [x.array if x.rising is None else x.rising for x in inputs]
            )
            if name in _LOGIC:
                return [results[0]._replace(rising=rising)]
            return [self._preferring(rising, results[0])]
        if len(inputs) != 2 or inputs[0].varies == inputs[1].varies:
            return results
        left, right = inputs
        if name == "max":
            return [self._preferring((left if left.varies else right).array, results[0])]
        if name in _HOLDS_IF_LEFT_IS_LARGER:
            at_tie = _HOLDS_IF_LEFT_IS_LARGER[name] == left.varies
            rising = jnp.where(left.array == right.array, at_tie, results[0].array)
            return [results[0]._replace(rising=rising)]
        return results

    def _preferring(self, preferred: ArrayLike, given: _Value) -> _Value:
        self.guards += 1
        return given._replace(array=jnp.where(preferred == given.array, preferred, given.array))


def _may_hold_guard(equation: JaxprEqn) -> bool:
    """Functions that jaxepi marks as continuous have chosen their slopes already."""
    if equation.primitive.name == "custom_jvp_call":
        return [each.params.get("name") for each in called(equation).jaxpr.eqns] == ["relu"]
    return equation.primitive.name in PLAIN_CALLS and equation.params.get("name") != "without_jumps"


def from_above(function: Callable[[PyTree], Result], state: PyTree) -> tuple[Result, int]:
    """`function(state)` with those slopes, and the number of its guards."""
    traced, shapes, static = eqx.filter_make_jaxpr(function)(state)
    reader = _Reader()
    inputs = [_Value(leaf, varies=True) for leaf in jax.tree.leaves(state)]
    arrays = [jnp.asarray(each.array) for each in reader.run(Trace.of(traced), inputs)]
    result = eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), static)
    return result, reader.guards
