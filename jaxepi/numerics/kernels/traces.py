"""The parts of JAX's traces, in any supported version, and which results depend on what."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

Item = TypeVar("Item")
Marks = tuple[bool, ...]

PLAIN_CALLS = frozenset({"jit", "closed_call", "eval_jaxpr"})
CALLS = PLAIN_CALLS | {"remat2", "custom_jvp_call", "custom_vjp_call"}
"""Primitives whose value is that of the trace within them."""


_ALTERED = "altered by its derivative"


class Trace(NamedTuple):
    jaxpr: Jaxpr
    constants: Sequence[Any]

    @classmethod
    def of(cls, traced: Any) -> "Trace":
        return cls(getattr(traced, "jaxpr", traced), getattr(traced, "consts", ()))


def called(equation: JaxprEqn) -> Trace:
    """The trace within a call, or the body of a scan."""
    settings = equation.params
    return Trace.of(settings["jaxpr"] if "jaxpr" in settings else settings["call_jaxpr"])


def scan_parts(equation: JaxprEqn, inputs: Sequence[Item]) -> tuple[list[Item], ...]:
    """A scan's constants, its carry, and what it scans over."""
    settings = equation.params
    if "ft_in" in settings:
        constants, carried, _ = map(len, settings["ft_in"].unpack())
    else:
        constants, carried = settings["num_consts"], settings["num_carry"]
    return _cut(inputs, constants, carried)


def while_parts(equation: JaxprEqn, inputs: Sequence[Item]) -> tuple[list[Item], ...]:
    """The constants of a loop's test, those of its body, and its carry."""
    return _cut(inputs, equation.params["cond_nconsts"], equation.params["body_nconsts"])


def _cut(items: Sequence[Item], first: int, second: int) -> tuple[list[Item], ...]:
    return list(items[:first]), list(items[first : first + second]), list(items[first + second :])


def aval(atom: Var | Literal) -> Any:
    return atom.aval


def altered_by_derivative(value: Array) -> Array:
    """Marks the result of a function whose rule for its derivative also gives another value.

    JAX then uses that other value wherever the function is differentiated, and so do kernels.
    """
    return checkpoint_name(value, _ALTERED)


def is_altered_by_derivative(jaxpr: Jaxpr) -> bool:
    return any(
        each.params.get("name") == _ALTERED
        or any(map(is_altered_by_derivative, jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


class Dependence:
    """Follows marks from the inputs of a trace to its results, through branches and loops.

    Args:
        passes: whether a mark can reach this result of this operation.
    """

    def __init__(self, passes: Callable[[JaxprEqn, Var], bool] = lambda *_: True) -> None:
        self._passes = passes
        self._found: dict[tuple[Jaxpr, Marks], Marks] = {}

    def results(self, jaxpr: Jaxpr, inputs: Sequence[bool]) -> Marks:
        key = jaxpr, tuple(inputs)
        if key not in self._found:
            marked = {var for var, mark in zip(jaxpr.invars, inputs, strict=True) if mark}

            def read(atoms: Sequence[Var | Literal]) -> Marks:
                return tuple(isinstance(atom, Var) and atom in marked for atom in atoms)

            for equation in jaxpr.eqns:
                if any(marks := read(equation.invars)):
                    reached = zip(equation.outvars, self.of_equation(equation, marks), strict=True)
                    marked.update(v for v, mark in reached if mark and self._passes(equation, v))
            self._found[key] = read(jaxpr.outvars)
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
