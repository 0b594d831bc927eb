"""The other engine: `vmap` over the last axis, which also keeps that axis last in between.

Whenever a mapped array meets an unmapped one, and in every loop, `jax.vmap` moves the mapped axis
to the front. XLA then vectorises over a few groups instead of many paths, and is ten times slower.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.numerics.tracing.dependence import Dependence, Marks
from jaxepi.numerics.tracing.jaxprs import PLAIN_CALLS, Trace, aval, called, scan_parts, while_parts

from .trailing import with_trailing_axis

Result = TypeVar("Result")

_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n", "complex"}
    | {"and", "or", "xor", "shift_left", "shift_right_logical", "eq", "ne", "lt", "le", "gt", "ge"}
)
_OVER_ALL_PATHS = frozenset({"unvmap_any", "unvmap_all", "unvmap_max"})
_MOST_TERMS = 16
"""A sum of more terms is not written out, since that would take long to compile."""


class _Value(NamedTuple):
    array: ArrayLike
    mapped: bool


def vmap_last(function: Callable[..., Result], *by_path: PyTree) -> Result:
    """`jax.vmap(function, -1, -1)(*by_path)`, applied to one operation at a time."""
    leaves = jax.tree.leaves(by_path)
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), by_path)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
    mapper = _Mapper(paths=leaves[0].shape[-1])
    results = mapper.run(
        Trace.of(traced), leaves, [True] * len(leaves), [True] * len(traced.out_avals)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Mapper:
    def __init__(self, paths: int) -> None:
        self._paths = paths
        self._dependence = Dependence(lambda each, _: each.primitive.name not in _OVER_ALL_PATHS)

    def run(
        self,
        trace: Trace,
        inputs: Sequence[ArrayLike],
        mapped: Sequence[bool],
        wanted: Sequence[bool],
    ) -> list[ArrayLike]:
        """The results of `trace`, of which those that are `wanted` so have the paths' axis."""
        values = self._evaluate(trace, list(map(_Value, inputs, mapped)))
        return self._arrays(values, wanted)

    def _arrays(self, values: Sequence[_Value], wanted: Sequence[bool]) -> list[ArrayLike]:
        return [
            self._spread(x, jnp.shape(x.array)) if mark and not x.mapped else x.array
            for x, mark in zip(values, wanted, strict=True)
        ]

    def _spread(self, value: _Value, shape: tuple[int, ...]) -> Array:
        array = value.array if value.mapped else jnp.asarray(value.array)[..., None]
        return jnp.broadcast_to(array, (*shape, self._paths))

    def _evaluate(self, trace: Trace, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = trace.jaxpr
        constants = [_Value(constant, False) for constant in trace.constants]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Var | Literal) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value]:
        primitive = equation.primitive
        name = primitive.name
        settings = equation.params
        arrays = [value.array for value in inputs]
        mapped = tuple(value.mapped for value in inputs)

        def bind(*arrays: object) -> list[Array]:
            results = primitive.bind(*arrays, **primitive.get_bind_params(settings))
            return results if primitive.multiple_results else [results]

        if not any(mapped):
            return [_Value(result, False) for result in bind(*arrays)]
        if name in PLAIN_CALLS:
            return self._evaluate(called(equation), inputs)
        if name in _OVER_ALL_PATHS:
            return [_Value(jax.vmap(bind, -1, None)(*arrays)[0], False)]
        marks = self._dependence.of_equation(equation, mapped)
        if name == "remat2":
            options = {"policy": settings["policy"], "prevent_cse": bool(settings["prevent_cse"])}
            body = jax.checkpoint(
                lambda *xs: self.run(called(equation), xs, mapped, marks), **options
            )  # pyright: ignore[reportPrivateImportUsage]
            results = body(*arrays)
        elif name == "scan":
            results = self._scan(equation, inputs, marks)
        elif name == "cond" and not mapped[0]:
            branches = [
                lambda *xs, branch=branch: self.run(Trace.of(branch), xs, mapped[1:], marks)
                for branch in settings["branches"]
            ]
            results = jax.lax.switch(arrays[0], branches, *arrays[1:])
        elif name == "while" and not self._dependence.of_loop(equation, mapped)[1]:
            results = self._while(equation, inputs, marks)
        elif name in _ELEMENTWISE:
            shape = aval(equation.outvars[0]).shape
            results = bind(*(self._spread(value, shape) for value in inputs))
        elif name == "reduce_sum" and _is_short(settings["axes"], arrays[0]):
            # XLA hands a sum to a library, whose call costs more than these additions.
            terms = list(jnp.moveaxis(arrays[0], settings["axes"][0], 0))
            results = [sum(terms[1:], terms[0])]
        elif name == "squeeze":
            results = bind(*arrays)
        elif name == "broadcast_in_dim":
            shape = settings["shape"]
            kept = *settings["broadcast_dimensions"], len(shape)
            results = [jax.lax.broadcast_in_dim(arrays[0], (*shape, self._paths), kept)]
        elif (found := with_trailing_axis(equation, arrays, mapped)) is not None:  # pyright: ignore[reportArgumentType]
            results = [found]
        else:
            results = jax.vmap(bind, tuple(-1 if mark else None for mark in mapped), -1)(*arrays)
            # All of those now have the axis, but some are the same for every path.
            results = [x if mark else x[..., 0] for x, mark in zip(results, marks, strict=True)]
        return list(map(_Value, results, marks))

    def _scan(self, equation: JaxprEqn, inputs: Sequence[_Value], marks: Marks) -> list[ArrayLike]:
        constants, first, rows = scan_parts(equation, inputs)
        count = len(first)
        mapped = [*(x.mapped for x in constants), *marks[:count], *(x.mapped for x in rows)]

        def turn(carry: list[ArrayLike], row: list[ArrayLike]) -> tuple[list, list]:
            given = [*(x.array for x in constants), *carry, *row]
            results = self.run(called(equation), given, mapped, marks)
            return results[:count], results[count:]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        start = self._arrays(first, marks[:count])
        last, stacks = jax.lax.scan(turn, start, [x.array for x in rows], **options)
        return [*last, *stacks]

    def _while(self, equation: JaxprEqn, inputs: Sequence[_Value], marks: Marks) -> list[ArrayLike]:
        of_test, of_body, first = while_parts(equation, inputs)

        def run(part: str, constants: list[_Value], carry: list, wanted: Marks) -> list[ArrayLike]:
            given = [*constants, *map(_Value, carry, marks)]
            return self._arrays(self._evaluate(Trace.of(equation.params[part]), given), wanted)

        return jax.lax.while_loop(
            lambda carry: run("cond_jaxpr", of_test, carry, (False,))[0],
            lambda carry: run("body_jaxpr", of_body, carry, marks),
            self._arrays(first, marks),
        )


def _is_short(axes: Sequence[int], array: ArrayLike) -> bool:
    return len(axes) == 1 and 1 < jnp.shape(array)[axes[0]] <= _MOST_TERMS
