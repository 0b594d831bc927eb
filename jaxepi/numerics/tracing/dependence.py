"""Which results of a function are computed from which of its arguments."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array

from .interpreter import Interpreter
from .jaxprs import CALLS, Trace, aval, called, scan_parts, while_parts

Marks = tuple[bool, ...]


def depends_on(function: Callable[[Array], object], example: Array) -> bool:
    """Whether any result of `function` is computed from its argument, which is like `example`."""
    jaxpr = eqx.filter_make_jaxpr(function)(example)[0].jaxpr
    return any(Dependence().results(jaxpr, [True]))


class Dependence(Interpreter[bool]):
    """Follows marks from the inputs of a trace to its results, through branches and loops.

    Args:
        passes: whether a mark can reach this result of this operation.
    """

    def __init__(self, passes: Callable[[JaxprEqn, Var], bool] = lambda *_: True) -> None:
        self._passes = passes
        self._found: dict[tuple[Jaxpr, Marks], Marks] = {}

    def constant(self, array: object) -> bool:
        return False

    def apply(self, equation: JaxprEqn, inputs: list[bool]) -> Sequence[bool]:
        if not any(inputs):
            return [False] * len(equation.outvars)
        reached = zip(equation.outvars, self.of_equation(equation, inputs), strict=True)
        return [mark and self._passes(equation, result) for result, mark in reached]

    def results(self, jaxpr: Jaxpr, inputs: Sequence[bool]) -> Marks:
        key = jaxpr, tuple(inputs)
        if key not in self._found:
            self._found[key] = tuple(self.run(Trace(jaxpr, ()), inputs))
        return self._found[key]

    def of_equation(self, equation: JaxprEqn, inputs: Sequence[bool]) -> Marks:
        name = equation.primitive.name
        if name in CALLS:
            return self._of_call(equation, inputs)
        if name == "scan":
            constants, carry, rows = scan_parts(equation, inputs)
            body = called(equation).jaxpr
            carry = self.carried(body, constants, carry, rows)
            return *carry, *self.results(body, [*constants, *carry, *rows])[len(carry) :]
        if name == "while":
            carry, test = self.of_loop(equation, inputs)
            return tuple(mark or test for mark in carry)
        if name == "cond" and not inputs[0]:
            branches = (Trace.of(branch).jaxpr for branch in equation.params["branches"])
            each = [self.results(branch, inputs[1:]) for branch in branches]
            return tuple(map(any, zip(*each, strict=True)))
        return (any(inputs),) * len(equation.outvars)

    def _of_call(self, equation: JaxprEqn, inputs: Sequence[bool]) -> Marks:
        return self.results(called(equation).jaxpr, inputs)

    def carried(
        self, body: Jaxpr, constants: Sequence[bool], carry: Sequence[bool], rows: Sequence[bool]
    ) -> Marks:
        """The marks of a loop's carry after any number of turns."""
        while True:
            reached = self.results(body, [*constants, *carry, *rows])
            following = tuple(a or b for a, b in zip(carry, reached, strict=False))
            if following == tuple(carry):
                return following
            carry = following

    def of_loop(self, equation: JaxprEqn, inputs: Sequence[bool]) -> tuple[Marks, bool]:
        """The marks of a `while` loop's carry from turn to turn, and that of its test."""
        of_test, of_body, carry = while_parts(equation, inputs)
        marks = self.carried(Trace.of(equation.params["body_jaxpr"]).jaxpr, of_body, carry, ())
        test = Trace.of(equation.params["cond_jaxpr"]).jaxpr
        return marks, self.results(test, [*of_test, *marks])[0]


class Differentiability(Dependence):
    """Which results may have a derivative in the marked inputs."""

    def __init__(self) -> None:
        flat = {"stop_gradient", "floor", "ceil", "round", "sign"}
        super().__init__(
            lambda equation, result: (
                equation.primitive.name not in flat
                and jnp.issubdtype(aval(result).dtype, jnp.inexact)
            )
        )

    def _of_call(self, equation: JaxprEqn, inputs: Sequence[bool]) -> Marks:
        # A rule of its own can give a derivative to what does not depend on its inputs at all.
        if equation.primitive.name.startswith("custom"):
            return (True,) * len(equation.outvars)
        return super()._of_call(equation, inputs)
