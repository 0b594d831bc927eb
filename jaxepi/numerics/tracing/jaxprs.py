"""The parts of JAX's traces, in any supported version."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

Item = TypeVar("Item")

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
    return any(each.params.get("name") == _ALTERED for each in equations(jaxpr))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation of a trace, and of those within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def uses(jaxpr: Jaxpr, primitives: Collection[str]) -> bool:
    return any(each.primitive.name in primitives for each in equations(jaxpr))
