"""Whether a function's results vanish with an argument, read off its code rather than sampled."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

Zeros = frozenset[int] | None
"""The arguments with each of which a value vanishes, entry by entry. `None` if it is always 0."""

_LIKE_FIRST = frozenset(
    {"div", "neg", "abs", "sqrt", "pow", "square", "tanh", "expm1", "log1p"}
    | {"convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze"}
)
_LIKE_ALL = frozenset({"add", "add_any", "sub", "max", "min"})
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def vanishing(
    function: Callable[[list[Array]], list[Array]], example: list[Array]
) -> list[frozenset[int]]:
    """For each result, the places of the arguments that are surely among its factors.

    An entry of the result is then zero where the same entry of that argument is. What cannot be
    told from products and sums alone is left out.
    """
    jaxpr = jax.make_jaxpr(function)(example).jaxpr
    places = range(len(example))
    found = _evaluate(jaxpr, [frozenset([place]) for place in places])
    return [frozenset(places) if zeros is None else zeros for zeros in found]


def _evaluate(jaxpr: Jaxpr, inputs: Sequence[Zeros]) -> list[Zeros]:
    known: dict[Var, Zeros] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> Zeros:
        if isinstance(atom, Literal):
            return frozenset() if np.any(np.nan_to_num(atom.val)) else None
        return known.get(atom, frozenset())

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: list[Zeros]) -> list[Zeros]:
    name = equation.primitive.name
    if name in _CALLS:
        return _evaluate(equation.params[_CALLS[name]].jaxpr, inputs)
    if name == "mul":
        left, right = inputs
        return [None if left is None or right is None else left | right]
    if name in _LIKE_FIRST or (name == "integer_pow" and equation.params["y"] > 0):
        return [inputs[0]]
    if name in _LIKE_ALL or name == "select_n":
        terms = inputs[1:] if name == "select_n" else inputs
        varying = [zeros for zeros in terms if zeros is not None]
        return [frozenset.intersection(*varying) if varying else None]
    return [frozenset()] * len(equation.outvars)
