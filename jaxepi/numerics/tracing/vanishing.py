"""Whether a function's results vanish with an argument, read off its code rather than sampled."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike

from jaxepi.numerics.arrays import is_traced

from .interpreter import Interpreter, opened
from .jaxprs import Trace

Zeros = frozenset[int] | None
"""The arguments with each of which a value vanishes, entry by entry. `None` if it is always 0."""

_LIKE_FIRST = frozenset(
    {"div", "neg", "abs", "sqrt", "pow", "square", "tanh", "expm1", "log1p"}
    | {"convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze"}
)
_LIKE_ALL = frozenset({"add", "add_any", "sub", "max", "min"})
_MIXING = frozenset({"reduce_sum", "cumsum", "slice", "concatenate", "stack", "transpose", "split"})
"""These move entries about, so only a value that is zero throughout stays so."""


def vanishing(
    function: Callable[[list[Array]], list[Array]], example: list[Array]
) -> list[frozenset[int]]:
    """For each result, the places of the arguments that are surely among its factors.

    An entry of the result is then zero where the same entry of that argument is. What cannot be
    told from products and sums alone is left out.
    """
    places = range(len(example))
    found = _Vanishing().of(function, example, [frozenset([place]) for place in places])
    return [frozenset(places) if zeros is None else zeros for zeros in found]


def vanishes_with_all(function: Callable[[list[Array]], list[Array]], example: list[Array]) -> bool:
    """Whether every result is surely zero where all the arguments are."""
    return all(zeros is None for zeros in _Vanishing().of(function, example, [None] * len(example)))


class _Vanishing(Interpreter[Zeros]):
    def of(
        self,
        function: Callable[[list[Array]], list[Array]],
        example: list[Array],
        inputs: list[Zeros],
    ) -> list[Zeros]:
        # An array that the function closes over may be a parameter, which is not always zero.
        return self.run(Trace(jax.make_jaxpr(function)(example).jaxpr, ()), inputs)

    def constant(self, array: ArrayLike | None) -> Zeros:
        if array is None or is_traced(array):
            return frozenset()
        return frozenset() if np.any(np.nan_to_num(array)) else None

    def apply(self, equation: JaxprEqn, inputs: list[Zeros]) -> list[Zeros]:
        name = equation.primitive.name
        if inner := opened(equation):
            return self.run(inner, inputs)
        if name in ("mul", "dot_general") and None in inputs:
            return [None]
        if name == "mul":
            return [frozenset().union(*filter(None, inputs))]
        if name in _LIKE_FIRST or (name == "integer_pow" and equation.params["y"] > 0):
            return [inputs[0]]
        if name in _LIKE_ALL or name == "select_n":
            terms = inputs[1:] if name == "select_n" else inputs
            varying = [zeros for zeros in terms if zeros is not None]
            return [frozenset.intersection(*varying) if varying else None]
        stays_zero = name in _MIXING and all(zeros is None for zeros in inputs)
        return [None if stays_zero else frozenset()] * len(equation.outvars)
