"""Whether a function's results are in proportion to an argument, read off its code."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike

from jaxepi.numerics.arrays import is_traced

from .interpreter import Interpreter, opened
from .jaxprs import Trace, aval


class _Power(NamedTuple):
    """How a value grows with the argument, entry by entry.

    Attributes:
        degree: the power of the argument that it is in proportion to, if there is one.
        zero: whether it is always zero, and so suits any degree.
        of_others: whether it is computed from the other arguments.
    """

    degree: int | None
    zero: bool = False
    of_others: bool = False


_UNCHANGED = frozenset({"neg", "abs", "convert_element_type", "copy", "reshape", "squeeze"})
_OF_EQUALS = frozenset({"add", "add_any", "sub", "max", "min", "select_n"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})


def in_proportion(
    function: Callable[[Array, list[Array]], list[Array]], argument: Array, others: list[Array]
) -> list[bool]:
    """For each result, whether it is `argument` times a factor that does not depend on that.

    The factor may hold the argument in a sum with the `others`, as a population's size does.
    """
    jaxpr = jax.make_jaxpr(function)(argument, others).jaxpr
    inputs = [_Power(1), *(_Power(0, of_others=True) for _ in others)]
    return [each.zero or each.degree == 1 for each in _Powers().run(Trace(jaxpr, ()), inputs)]


class _Powers(Interpreter[_Power]):
    def constant(self, array: ArrayLike | None) -> _Power:
        known = array is not None and not is_traced(array)
        return _Power(0, zero=known and not np.any(np.nan_to_num(array)))  # pyright: ignore[reportCallIssue, reportArgumentType]

    def apply(self, equation: JaxprEqn, inputs: list[_Power]) -> list[_Power]:
        if inner := opened(equation):
            return self.run(inner, inputs)
        found = _result(equation, inputs)
        of_others = any(each.of_others for each in inputs)
        return [found._replace(of_others=of_others)] * len(equation.outvars)


def _result(equation: JaxprEqn, inputs: list[_Power]) -> _Power:
    name = equation.primitive.name
    degrees = [each.degree for each in inputs]
    known = [each for each in degrees if each is not None]
    if name in _UNCHANGED:
        return inputs[0]
    if name == "broadcast_in_dim":
        repeats = aval(equation.invars[0]).size < aval(equation.outvars[0]).size
        return _Power(None) if repeats and degrees[0] != 0 else inputs[0]
    if name in ("mul", "div") and (inputs[0].zero or (name == "mul" and inputs[1].zero)):
        return _Power(0, zero=True)
    if name in ("mul", "div") and len(known) == 2:
        return _Power(known[0] + known[1] if name == "mul" else known[0] - known[1])
    if name == "integer_pow" and known:
        return _Power(known[0] * equation.params["y"])
    if name == "select_n" and degrees[0] != 0:
        return _Power(None)
    if name in _OF_EQUALS | _COMPARISONS:
        return _of_terms(name, inputs[1:] if name == "select_n" else inputs)
    return _Power(0 if set(degrees) <= {0} else None)


def _of_terms(name: str, inputs: list[_Power]) -> _Power:
    terms = [each for each in inputs if not each.zero]
    degrees = {each.degree for each in terms}
    if name in _COMPARISONS:
        # That the argument is above zero does not depend on its size.
        return _Power(0 if len(degrees) <= 1 and None not in degrees else None)
    if len(degrees) <= 1:
        return _Power(next(iter(degrees), 0), zero=not terms)
    is_population = name == "add" and any(each.degree == 0 and each.of_others for each in terms)
    return _Power(0 if is_population else None)
