"""The frequencies with which a function repeats in time, read off its code rather than sampled.

Each value that depends on the time is kept as slope·t plus a part that repeats. Sums and constant
multiples keep that form. A sine or a remainder turns a slope into a frequency. Any other operation
keeps a value periodic only if it has no slope.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxepi.numerics.arrays import flattened

from .interpreter import Interpreter, compute, opened
from .jaxprs import Trace

_LINEAR = frozenset(
    {"add", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate"}
    | {"convert_element_type", "copy", "stop_gradient", "stack", "transpose", "reduce_sum"}
)
_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_STAIRS = frozenset({"floor", "ceil"})


class _Value(NamedTuple):
    """An array, with how it depends on the time.

    Attributes:
        varies: it depends on the time or on the state.
        slope: its trend in time, if it can have one.
        frequencies: those of its part that repeats.
        trends: slopes that entered it in another way. It repeats only if all are zero.
    """

    array: ArrayLike
    varies: bool = False
    slope: Array | None = None
    frequencies: tuple[Array, ...] = ()
    trends: tuple[Array, ...] = ()


def frequencies_of(
    function: Callable[[Array, PyTree], object], t: Float[Array, ""], state: PyTree
) -> tuple[Float[Array, " frequencies"], Bool[Array, ""]]:
    """The frequencies of `function(t, state)` in `t`, and whether they are its only change in it.

    They hold for any state that is shaped like `state`. Some may be zero.
    """
    inputs = [_Value(t, True, jnp.ones_like(t))]
    inputs += [_Value(leaf, True) for leaf in jax.tree.leaves(state)]
    results = _Frequencies().run(Trace.of(eqx.filter_make_jaxpr(function)(t, state)[0]), inputs)
    whole = _untrended(results)
    return jnp.abs(flattened(whole.frequencies)), (flattened(whole.trends) == 0).all()


class _Frequencies(Interpreter[_Value]):
    def constant(self, array: ArrayLike) -> _Value:
        return _Value(array)

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        sloping = any(value.slope is not None for value in inputs)
        if sloping and (inner := opened(equation)):
            return self.run(inner, inputs)
        results = compute(equation, [value.array for value in inputs])
        if sloping and len(results) == 1 and jnp.issubdtype(results[0].dtype, jnp.floating):
            followed = _follow_slope(equation, inputs)
            if followed is not None:
                return [followed._replace(array=results[0])]
        return [_untrended(inputs)._replace(array=each) for each in results]


def _distinct(groups: Sequence[Sequence[Array]]) -> tuple[Array, ...]:
    return tuple({id(array): array for group in groups for array in group}.values())


def _merged(inputs: Sequence[_Value]) -> _Value:
    """How `inputs` together depend on the time, leaving out their slopes."""
    return _Value(
        array=0.0,
        varies=any(value.varies for value in inputs),
        frequencies=_distinct([value.frequencies for value in inputs]),
        trends=_distinct([value.trends for value in inputs]),
    )


def _untrended(inputs: Sequence[_Value]) -> _Value:
    """`_merged`, for an operation through which no slope can pass."""
    merged = _merged(inputs)
    slopes = [value.slope for value in inputs if value.slope is not None]
    return merged._replace(trends=_distinct([merged.trends, slopes]))


def _follow_slope(equation: JaxprEqn, inputs: Sequence[_Value]) -> _Value | None:
    """What an operation makes of its inputs' slopes, if it is one that keeps the form."""
    name = equation.primitive.name
    merged = _merged(inputs)
    first, last = inputs[0], inputs[-1]
    slopes = [jnp.zeros_like(each.array) if each.slope is None else each.slope for each in inputs]

    def sloping(*arrays: object) -> _Value:
        return merged._replace(slope=compute(equation, arrays)[0])

    def repeating(frequency: Array) -> _Value:
        return merged._replace(frequencies=(*merged.frequencies, frequency))

    if name in _LINEAR:
        return sloping(*slopes)
    if name in ("mul", "div") and not last.varies:
        return sloping(slopes[0], last.array)
    if name == "mul" and not first.varies:
        return sloping(first.array, slopes[1])
    if name in _TURNS:
        return repeating(slopes[0] / _TURNS[name])
    if name == "rem" and not last.varies:
        return repeating(slopes[0] / last.array)
    if name in _STAIRS:
        return repeating(slopes[0])._replace(slope=slopes[0])
    return None
