"""From a trace of one path to the instructions of a kernel.

What neither the path nor the step changes is *hoisted*. If it is small and has a rule, the kernel
computes it once on entry. Otherwise XLA does, before the call, and it becomes an argument. So an
operation such as `lu` is no obstacle, unless it is applied to what the paths carry.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from jaxepi.numerics.kernels.elementary import FUNCTIONS
from jaxepi.numerics.tracing.dependence import Dependence
from jaxepi.numerics.tracing.jaxprs import CALLS, Trace, aval, called, equations, uses

from . import control, indexing, rules, scalars, sums
from .arrays import (
    SMALL,
    Array,
    Changed,
    Memory,
    Scratch,
    Table,
    array_of,
    constants,
    each,
    is_varying,
    numbers,
)
from .code import Code
from .values import POINTER, Level, Unsupported, Value, known, scalar_type

RULES = rules.RULES | sums.RULES | indexing.RULES
_HIGH_LEVEL = "call_hi_primitive"
"""Newer versions of JAX keep functions such as `searchsorted` whole in a trace, under this name."""
_COMPOSITE = frozenset(
    {_HIGH_LEVEL, "maybe_set", "select_if_vmap", "unvmap_any", "unvmap_all", "unvmap_max"}
)
"""Primitives that other operations define. Most are of Equinox's loops, and so of Diffrax.

The last three would join the paths of a `vmap`. Here each path has its own answer.
"""
_PASSING = CALLS | _COMPOSITE | set(rules.UNCHANGED)


@dataclasses.dataclass(eq=False)
class Hoisted:
    """An array that XLA can compute before the kernel runs.

    Attributes:
        source: the place of an input, a constant, or `None` for the result of an equation.
        inside: its form in the kernel, if it has one yet.
        zero: whether it is known to be zero throughout.
    """

    kind: Any
    source: int | np.ndarray | jax.Array | None = None
    inside: Array | None = None
    zero: bool = False


Operand = Array | Changed | Hoisted
Recipe = tuple[JaxprEqn, list[Hoisted], list[Hoisted]]
"""An equation, with its operands and its results."""


class Interpreter:
    """Evaluates traces into `code`.

    Attributes:
        arguments: what the kernel must be given, in order.
        recipes: the equations that XLA may need to evaluate for those.
        largest_product: the most terms in a product of matrices that is not hoisted.
        indexed: the shapes of the arrays that are written at computed indices.
    """

    def __init__(self, code: Code, trace: Trace) -> None:
        self.code = code
        self.indexed = {
            aval(each.invars[0]).shape
            for each in equations(trace.jaxpr)
            if each.primitive.name == "dynamic_update_slice"
        }
        self.scratch = Scratch(code)
        self.dependence = Dependence()
        self.arguments: list[Hoisted] = []
        self.recipes: list[Recipe] = []
        self.largest_product = 0
        self._conditional = False

    def argument(self, hoisted: Hoisted) -> Value:
        """The address at which the kernel will find `hoisted`."""
        scalar_type(hoisted.kind.dtype)
        if hoisted not in self.arguments:
            self.arguments.append(hoisted)
        return Value(f"%argument{self.arguments.index(hoisted)}", POINTER, Level.invariant)

    def table(self, hoisted: Hoisted) -> Table:
        """`hoisted` as an argument that all the paths share, if it is ever read."""
        start = functools.cache(lambda: self.argument(hoisted))
        memory = Memory(start, hoisted.kind.dtype, known(1), Level.invariant, fixed=True)
        return Table.of(memory, hoisted.kind.shape)

    def array(self, operand: Operand) -> Array:
        if isinstance(operand, Changed):
            return operand.made(self.code, self.scratch)
        if not isinstance(operand, Hoisted):
            return operand
        return self.table(operand) if operand.inside is None else operand.inside

    def varies(self, operand: Operand) -> bool:
        if isinstance(operand, Changed):
            return operand.varying
        return not isinstance(operand, Hoisted) and is_varying(operand)

    @contextlib.contextmanager
    def conditionally(self) -> Iterator[None]:
        """For code that may never run."""
        before, self._conditional = self._conditional, True
        yield
        self._conditional = before

    def evaluate(self, trace: Trace, inputs: Sequence[Operand]) -> list[Operand]:
        jaxpr = trace.jaxpr
        values: dict[Var, Operand] = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, constant in zip(jaxpr.constvars, trace.constants, strict=True):
            values[var] = _constant(constant, aval(var))

        def read(atom: Var | Literal) -> Operand:
            return _constant(atom.val, aval(atom)) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            if equation.primitive.name == "add_any" and (
                total := self._sparse_sum(*map(read, equation.invars))
            ):
                values[equation.outvars[0]] = total
                continue
            if equation.primitive.name not in _PASSING:
                # Changes are made once, here, and not by each use or within a later loop.
                for atom in equation.invars:
                    if isinstance(atom, Var) and isinstance(values[atom], Changed):
                        values[atom] = self.array(values[atom])
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _sparse_sum(self, first: Operand, second: Operand) -> Changed | None:
        """The derivative of reading a few entries adds an array that is zero in all the others."""
        for sparse, other in ((first, second), (second, first)):
            if isinstance(sparse, Changed) and sparse.sparse:
                return sparse.added_to(self.array(other) if isinstance(other, Hoisted) else other)
        return None

    def _apply(self, equation: JaxprEqn, inputs: list[Operand]) -> Sequence[Operand]:
        name = equation.primitive.name
        if name in rules.UNCHANGED:
            return inputs
        if name in CALLS:
            return self.evaluate(called(equation), inputs)
        if name in _COMPOSITE:
            return self.evaluate(_definition(equation), inputs)
        hoisted = [x for x in inputs if isinstance(x, Hoisted)]
        if len(hoisted) == len(inputs) and not (self._conditional and _needs_its_guard(equation)):
            return self._hoist(equation, hoisted)
        if name in control.RULES:
            return control.RULES[name](self, equation, inputs)
        if name not in RULES and name not in FUNCTIONS:
            raise Unsupported(f"it has no rule for the operation '{name}'")
        if name == "dot_general":
            self.largest_product = max(self.largest_product, _terms(equation))
        results = self._by_rule(equation, [self.array(each) for each in inputs])
        if name == "scatter-add" and isinstance(results[0], Changed) and _is_zero(inputs[0]):
            return [dataclasses.replace(results[0], sparse=True)]
        return results

    def _hoist(self, equation: JaxprEqn, inputs: list[Hoisted]) -> list[Hoisted]:
        name = equation.primitive.name
        zero = name == "broadcast_in_dim" and inputs[0].zero
        results = [Hoisted(aval(var), zero=zero) for var in equation.outvars]
        self.recipes.append((equation, inputs, results))
        inside = [each.inside for each in inputs if each.inside is not None]
        small = all(_is_small(each.kind) for each in (*inputs, *results))
        if (name in RULES or name in FUNCTIONS) and small and len(inside) == len(inputs):
            with self.code.nested(Level.invariant):
                for result, array in zip(results, self._by_rule(equation, inside), strict=True):
                    result.inside = self.array(array)
        return results

    def _by_rule(self, equation: JaxprEqn, arrays: Sequence[Array]) -> Sequence[Operand]:
        name = equation.primitive.name
        operation = rules.Operation(equation, self.code, self.scratch)
        if name in FUNCTIONS and (name not in RULES or operation.dtype.kind == "f"):
            return [self._elementary(operation, arrays)]
        results = RULES[name](operation, *arrays)
        return results if isinstance(results, list) else [results]

    def _elementary(self, operation: rules.Operation, arrays: Sequence[Array]) -> Array:
        code = self.code
        dtype = operation.dtype
        scalar_type(dtype)
        trace = _elementary_trace(operation.equation.primitive.name, dtype, len(arrays))

        def of_arrays(*operands: Array) -> np.ndarray:
            inputs = [
                each(code, lambda code, x: scalars.convert(code, x, dtype), x) for x in operands
            ]
            return numbers(code, self.array(*self.evaluate(trace, inputs)))

        if math.prod(operation.shape) <= SMALL and not uses(trace.jaxpr, control.RULES):
            # All the entries take each operation in turn, so the processor can overlap them.
            return of_arrays(*arrays)
        return rules.elementwise(
            lambda _, *values: of_arrays(*(array_of([x], ()) for x in values)).item(),
            operation,
            *arrays,
        )


@functools.cache
def _elementary_trace(name: str, dtype: np.dtype, operands: int) -> Trace:
    return Trace.of(jax.make_jaxpr(FUNCTIONS[name])(*[jax.ShapeDtypeStruct((), dtype)] * operands))


def _definition(equation: JaxprEqn) -> Trace:
    primitive = equation.primitive
    definition = getattr(primitive, "to_lojax" if primitive.name == _HIGH_LEVEL else "impl")

    def evaluate(*operands: jax.Array) -> object:
        return definition(*operands, **equation.params)

    kinds = [jax.ShapeDtypeStruct(aval(x).shape, aval(x).dtype) for x in equation.invars]
    return Trace.of(jax.make_jaxpr(evaluate)(*kinds))


def _terms(product: JaxprEqn) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    left = aval(product.invars[0])
    return aval(product.outvars[0]).size * math.prod(left.shape[axis] for axis in summed)


def _is_small(kind: Any) -> bool:
    plain = isinstance(kind.dtype, np.dtype) and kind.dtype.char not in "eFDV"
    return plain and kind.size <= SMALL


def _constant(value: Any, kind: Any) -> Hoisted:
    # A large one, or one on a device, is data: the same code should serve any other.
    if isinstance(value, jax.Array) or not _is_small(kind):
        return Hoisted(
            kind, value if isinstance(value, jax.Array) else np.asarray(value, kind.dtype)
        )
    array = np.asarray(value, kind.dtype)
    return Hoisted(kind, array, constants(array), zero=not array.any())


def _is_zero(operand: Operand) -> bool:
    return isinstance(operand, Hoisted) and operand.zero


def _needs_its_guard(equation: JaxprEqn) -> bool:
    """Whether it might raise an error or never end, if it ran where its branch is not taken."""
    risky = "while", "pure_callback"
    inner = jaxprs_in_params(equation.params)
    return equation.primitive.name in risky or any(uses(jaxpr, risky) for jaxpr in inner)


def hoisted_values(
    wanted: Sequence[Hoisted], recipes: Sequence[Recipe], inputs: Sequence[jax.Array]
) -> list[jax.Array]:
    """The `wanted` arrays, computed by JAX from the kernel's `inputs`."""
    needed = set(wanted)
    steps = []
    for recipe in reversed(recipes):
        if needed.intersection(recipe[2]):
            needed.update(recipe[1])
            steps.append(recipe)
    values: dict[Hoisted, Any] = {}

    def read(hoisted: Hoisted) -> Any:
        if hoisted.source is None:
            return values[hoisted]
        return inputs[hoisted.source] if isinstance(hoisted.source, int) else hoisted.source

    for equation, operands, results in reversed(steps):
        primitive = equation.primitive
        found = primitive.bind(*map(read, operands), **primitive.get_bind_params(equation.params))
        values.update(zip(results, found if primitive.multiple_results else [found], strict=True))
    return [jax.numpy.asarray(read(each)) for each in wanted]
