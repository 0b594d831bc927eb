"""`vmap` over the last axis, which also keeps that axis last in between.

Whenever a mapped array meets an unmapped one, `jax.vmap` moves the mapped axis to the front. XLA
then transposes at every kernel's edge, and vectorises over a few groups instead of many paths.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Float, PyTree

Result = TypeVar("Result")

_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n"}
    | {"and", "or", "eq", "ne", "lt", "le", "gt", "ge"}
)

_MOST_TERMS = 16
"""A sum of more terms is not written out, since that would take long to compile."""


class _Value(NamedTuple):
    array: ArrayLike
    mapped: bool

    def spread(self, shape: tuple[int, ...], lanes: int) -> Array:
        array = self.array if self.mapped else jnp.asarray(self.array)[..., None]
        return jnp.broadcast_to(array, (*shape, lanes))


@jax.jit
def short_product(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """A small matrix times a vector, term by term, so that it fuses with its neighbours."""
    terms = [matrix[:, column] * vector[column] for column in range(len(vector))]
    return sum(terms[1:], terms[0])


def vmap_last(function: Callable[..., Result], *, backward: bool = False) -> Callable[..., Result]:
    """`jax.vmap(function, -1, -1)`, applied to one operation at a time.

    Args:
        backward: it is for a backward pass, so take each `short_product` as one sum. XLA does not
            vectorise a kernel that reads a stored state term by term.
    """

    def mapped(*arguments: PyTree) -> Result:
        leaves = jax.tree.leaves(arguments)
        lanes = leaves[0].shape[-1]
        single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
        try:
            values = _evaluate(traced, [_Value(leaf, True) for leaf in leaves], lanes, backward)
        except (AttributeError, KeyError, TypeError):
            # Another version of JAX may lay its traces out otherwise. This is slower, but equal.
            return jax.vmap(function, -1, -1)(*arguments)
        results = [
            value.spread(a.shape, lanes) for value, a in zip(values, traced.out_avals, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def _is_short(axes: Sequence[int], array: ArrayLike) -> bool:
    return len(axes) == 1 and 1 < jnp.shape(array)[axes[0]] <= _MOST_TERMS


def _evaluate(
    traced: ClosedJaxpr, inputs: Sequence[_Value], lanes: int, backward: bool
) -> list[_Value]:
    jaxpr = traced.jaxpr
    constants = [_Value(constant, False) for constant in traced.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], lanes, backward)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(
    equation: JaxprEqn, inputs: Sequence[_Value], lanes: int, backward: bool
) -> list[_Value]:
    primitive = equation.primitive
    settings = equation.params
    arrays = [value.array for value in inputs]

    def bind(*arrays: object) -> list[Array]:
        results = primitive.bind(*arrays, **primitive.get_bind_params(settings))
        return results if primitive.multiple_results else [results]

    if not any(value.mapped for value in inputs):
        return [_Value(result, False) for result in bind(*arrays)]
    if primitive.name == "jit" and backward and settings["name"] == "short_product":
        shapes = [each.shape for each in settings["jaxpr"].in_avals]
        matrix, vector = (x.spread(shape, lanes) for x, shape in zip(inputs, shapes, strict=True))
        return [_Value(jnp.sum(matrix * vector[None], axis=1), True)]
    if primitive.name == "jit":
        return _evaluate(settings["jaxpr"], inputs, lanes, backward)
    if primitive.name in _ELEMENTWISE:
        shape = equation.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        results = bind(*(value.spread(shape, lanes) for value in inputs))
    elif primitive.name == "reduce_sum" and not backward and _is_short(settings["axes"], arrays[0]):
        # XLA hands a sum to a library, whose call costs more than these additions.
        terms = list(jnp.moveaxis(arrays[0], settings["axes"][0], 0))
        results = [sum(terms[1:], terms[0])]
    elif primitive.name == "squeeze":
        results = bind(*arrays)
    elif primitive.name == "broadcast_in_dim":
        shape = settings["shape"]
        kept = settings["broadcast_dimensions"]
        results = [jax.lax.broadcast_in_dim(arrays[0], (*shape, lanes), (*kept, len(shape)))]
    else:
        axes = tuple(-1 if value.mapped else None for value in inputs)
        results = jax.vmap(bind, axes, -1)(*arrays)
    return [_Value(result, True) for result in results]
