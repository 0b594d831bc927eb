"""Reading a function's switches off its code, and evaluating it with them held.

A *switch* is an operation whose result jumps as its operand moves: a comparison, a sign, a
rounding, a remainder or a search in a table. Its *side* is the whole number that says which way it
went. With every side held, the function is continuous, so a solver can find where one changes and
land there.

The code is JAX's trace, so this serves Python models and expressions alike. It looks inside
whatever `interpreter.opened` can open, which leaves out only long loops and `while_loop`.
"""

import enum
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi.numerics.arrays import Scalar, Time, derivative_of, flattened, floats, only_derivative

from .interpreter import Interpreter, compute, opened
from .jaxprs import PLAIN_CALLS, Trace, aval

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
Sides = Float[Array, " _switches"]
"""One for each entry of each switch, in the order of the code. NaN leaves an entry free."""

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round", "convert_element_type"}
_DIVISIONS = {"rem", "remainder", "floor_divide"}
_SWITCHES = _COMPARISONS | _ROUNDINGS | _DIVISIONS | {"sign", "searchsorted"}
_CONTINUOUS = {"without_jumps", "interp"}
"""The names of compiled functions that have no jump, although they hold switches."""
_OF_NUMPY = {"remainder": 2, "floor_divide": 2, "searchsorted": 2, "interp": 3}
"""Functions of `jax.numpy` that are treated as one operation, with their numbers of arguments."""


def continuous(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, marked as having no jump, whatever it compares on the way.

    Its arguments must be arrays, numbers or modules of them.
    """

    def without_jumps(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return function(*arguments, **options)

    compiled = jax.jit(without_jumps)

    @functools.wraps(function)
    def marked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return compiled(*arguments, **options)

    return marked


@continuous
def positive_part(x: Array) -> Array:
    """max(x, 0), whose slope at zero is 1, as a compartment that starts empty needs."""
    return jnp.where(x < 0, 0, x)


class SwitchPositions(NamedTuple):
    """Where some switches stand.

    Attributes:
        side: the one that each would take if it alone were free.
        gap: a number that passes smoothly through zero where that side changes.
    """

    side: Sides
    gap: Sides


class Switched(eqx.Module, Generic[Result]):
    """A function's result, with its switches that follow the clock alone, and the others.

    Attributes:
        hidden: whether more of them lie inside a loop that cannot be opened.
    """

    result: Result
    in_time: SwitchPositions
    in_state: SwitchPositions
    hidden: bool = eqx.field(static=True)


class Mode(eqx.Module):
    """The sides on which switches are held. `None` frees all of a kind.

    Attributes:
        window: the earliest and the latest time that the function may see. Rounding could
            otherwise show a held branch a time beyond its range, as in √(t − 10).
    """

    in_time: Sides | None = None
    in_state: Sides | None = None
    window: Float[Array, " 2"] | None = None

    def within(self, t: Time) -> Scalar:
        t = floats(t)
        if self.window is None:
            return t
        return jax.lax.stop_gradient(jnp.clip(t, self.window[0], self.window[1])) + derivative_of(t)


class _Source(enum.Flag):
    """What a value is computed from."""

    nothing = 0
    time = enum.auto()
    moving = enum.auto()
    resting = enum.auto()


class _Value(NamedTuple):
    array: ArrayLike
    source: _Source


class _Collector:
    """Collects the switches of one kind, in the order in which the trace meets them."""

    def __init__(self, held: Sides | None) -> None:
        self._held = held
        self._sides: list[Array] = []
        self._gaps: list[Array] = []

    def meet(self, side: Array, gap: Array) -> Array:
        """Record a switch, and return the side that it must take."""
        first = sum(each.size for each in self._sides)
        self._sides.append(side)
        self._gaps.append(jnp.broadcast_to(gap, side.shape))
        if self._held is None:
            return side
        held = self._held[first : first + side.size].reshape(side.shape)
        return jnp.where(jnp.isnan(held), side, held)

    def positions(self) -> SwitchPositions:
        return SwitchPositions(side=flattened(self._sides), gap=flattened(self._gaps))


def with_switches(
    function: Callable[[Scalar, PyTree, PyTree], Result],
    t: Time,
    moving: PyTree,
    resting: PyTree,
    mode: Mode,
) -> Switched[Result]:
    """`function(t, moving, resting)`, with its switches.

    Args:
        moving: the state that changes by degrees.
        resting: the state that only jumps. To compare that alone is no switch.
        mode: the sides that they must take.
    """
    t = mode.within(t)
    traced, shapes, static = eqx.filter_make_jaxpr(function)(t, moving, resting)
    parts = (t, _Source.time), (moving, _Source.moving), (resting, _Source.resting)
    inputs = [_Value(leaf, source) for tree, source in parts for leaf in jax.tree.leaves(tree)]
    reader = _Reader(mode.in_time, mode.in_state)
    arrays = [jnp.asarray(value.array) for value in reader.run(Trace.of(traced), inputs)]
    result = eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), static)
    return Switched(result, reader.in_time.positions(), reader.in_state.positions(), reader.hidden)


class _Reader(Interpreter[_Value]):
    def __init__(self, in_time: Sides | None, in_state: Sides | None) -> None:
        self.in_time = _Collector(in_time)
        self.in_state = _Collector(in_state)
        self.hidden = False

    def constant(self, array: ArrayLike) -> _Value:
        return _Value(array, _Source.nothing)

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        source = _Source.nothing
        for value in inputs:
            source |= value.source
        varies = bool(source & (_Source.time | _Source.moving))
        arrays = [value.array for value in inputs]
        if varies and _is_switch(equation):
            by_clock = source == _Source.time
            result = _switch(equation, arrays, self.in_time if by_clock else self.in_state)
            # Between its stops, what the clock alone has switched is a constant.
            constant = by_clock and _name(equation) not in ("rem", "remainder")
            return [_Value(result, _Source.nothing if constant else source)]
        if varies and _holds_switch(equation) and (inner := opened(equation)):
            held = self.run(inner, inputs)
            if equation.primitive.name.startswith("custom"):
                return list(map(_with_derivative, held, compute(equation, arrays)))
            return held
        if varies and equation.primitive.name in ("scan", "while") and _holds_switch(equation):
            # An iteration that only tests the state for convergence has a continuous result.
            body = equation.params.get("body_jaxpr")
            converges = body and not (source & _Source.time or _any_switch(body.jaxpr.eqns))
            self.hidden |= not converges
        return [_Value(result, source) for result in compute(equation, arrays)]


def _with_derivative(held: _Value, own: Array) -> _Value:
    """The `held` value of a function, with the derivative that its own rule gives."""
    if not eqx.is_inexact_array(own):
        return held
    return held._replace(array=jax.lax.stop_gradient(held.array) + only_derivative(own))


def _name(equation: JaxprEqn) -> str:
    if equation.primitive.name not in PLAIN_CALLS:
        return equation.primitive.name
    name = str(equation.params.get("name"))
    return _public_names().get(name, name)


@functools.cache
def _public_names() -> dict[str, str]:
    """Maps the private name that a trace gives each of `_OF_NUMPY` to its public name."""
    names = {}
    for public, count in _OF_NUMPY.items():
        vectors = [jax.ShapeDtypeStruct((2,), jnp.float32)] * count
        for equation in jax.make_jaxpr(lambda *x, f=public: getattr(jnp, f)(*x))(*vectors).eqns:
            if "name" in equation.params:
                names[equation.params["name"]] = public
    return names


def _is_float(atom: Var | Literal) -> bool:
    return bool(jnp.issubdtype(aval(atom).dtype, jnp.floating))


def _is_switch(equation: JaxprEqn) -> bool:
    name = _name(equation)
    if name == "convert_element_type" and not jnp.issubdtype(equation.params["new_dtype"], int):
        return False
    return name in _SWITCHES and any(map(_is_float, equation.invars))


def _holds_switch(equation: JaxprEqn) -> bool:
    if _name(equation) in _CONTINUOUS:
        return False
    return any(_any_switch(jaxpr.eqns) for jaxpr in jaxprs_in_params(equation.params))


def _any_switch(equations: list[JaxprEqn]) -> bool:
    return any(_is_switch(each) or _holds_switch(each) for each in equations)


def _switch(equation: JaxprEqn, operands: list[ArrayLike], collector: _Collector) -> Array:
    """The result of one switch, on the side that `collector` holds."""
    name = _name(equation)
    (free,) = compute(equation, operands)
    x, *others = (floats(each) for each in operands)
    side = floats(free)
    if name in _DIVISIONS:
        x, divisor = jnp.broadcast_arrays(x, others[0])
        side = side if name == "floor_divide" else jnp.round((x - side) / divisor)
        side = collector.meet(jax.lax.stop_gradient(side), _from_whole(x / divisor))
        return (side if name == "floor_divide" else x - side * divisor).astype(free.dtype)
    if name in _COMPARISONS:
        gap = x - others[0]
    elif name in _ROUNDINGS:
        gap = _from_whole(x + 0.5 if name == "round" else x)
    elif name == "searchsorted":
        gap = others[0] - x[jnp.abs(jnp.subtract.outer(others[0], x)).argmin(axis=-1)]
    else:
        gap = x
    return collector.meet(side, gap).astype(free.dtype)


def _from_whole(x: Array) -> Array:
    return x - jnp.round(x)
