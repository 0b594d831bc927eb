"""The parts of a condition that depend on the clock alone.

A condition is a number that is positive while it holds, and several are joined by their least or
their greatest. The whole can change sign by the clock only where one of these parts does.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.numerics.arrays import Scalar

from .interpreter import Interpreter, compute
from .jaxprs import CALLS, Trace, called

_JOINING = {"min", "max", "reduce_min", "reduce_max", "concatenate", "stack"}
_RESHAPING = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "copy", "copy_p"}


class _Value(NamedTuple):
    """`array` is `None` if it depends on the state, which is then never computed."""

    array: ArrayLike | None
    parts: tuple[Array, ...] = ()
    timed: bool = False


class _Finder(Interpreter[_Value]):
    def constant(self, array: ArrayLike) -> _Value:
        return _Value(array)

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        known = all(each.array is not None for each in inputs)
        if name in CALLS and not (known and equation.params.get("name") == "without_jumps"):
            return self.run(called(equation), inputs)
        timed = any(each.timed for each in inputs)
        arrays = [None] * len(equation.outvars)
        if known:
            arrays = compute(equation, [each.array for each in inputs])
        if name == "select_n" and not known:
            choice, *options = inputs
            parts = tuple(part for each in options for part in each.parts)
            if choice.timed and choice.array is not None:
                parts = *parts, jnp.asarray(choice.array, dtype=float) - 0.5
            return [_Value(None, parts, timed)]
        if name in _JOINING | _RESHAPING:
            parts = tuple(part for each in inputs for part in each.parts)
            return [_Value(array, parts, timed) for array in arrays]
        return [
            _Value(array, (array,) if timed and eqx.is_inexact_array(array) else (), timed)  # pyright: ignore[reportArgumentType]
            for array in arrays
        ]


def clock_parts(condition: Callable[[Scalar, PyTree], Array], t: Scalar, y: PyTree) -> list[Array]:
    """Those parts of `condition(t, y)`, at the time `t`."""
    traced = jax.make_jaxpr(condition)(t, y)
    inputs = [_Value(t, (jnp.asarray(t),), timed=True), *(_Value(None) for _ in jax.tree.leaves(y))]
    return list(_Finder().run(Trace.of(traced), inputs)[0].parts)
