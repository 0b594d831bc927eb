"""Operations that rearrange an array, restated for one that has one more axis at its end.

JAX's own rules would move that axis to the front and back again, at the cost of two copies.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxepi.numerics.tracing.jaxprs import aval

Rule = Callable[[JaxprEqn, Sequence[Array]], Array | None]


def with_trailing_axis(
    equation: JaxprEqn, arrays: Sequence[Array], mapped: tuple[bool, ...]
) -> Array | None:
    """The result of `equation`, if there is a rule for it with just these `arrays` `mapped`."""
    rule = _RULES.get((equation.primitive.name, mapped))
    return None if rule is None else rule(equation, arrays)


def _reshape(equation: JaxprEqn, arrays: Sequence[Array]) -> Array | None:
    if equation.params["dimensions"] is not None:
        return None
    return arrays[0].reshape(*aval(equation.outvars[0]).shape, arrays[0].shape[-1])


def _gather(equation: JaxprEqn, arrays: Sequence[Array]) -> Array:
    operand, indices = arrays
    settings = dict(equation.params)
    numbers = settings["dimension_numbers"]
    last = len(aval(equation.outvars[0]).shape)
    settings["dimension_numbers"] = numbers._replace(offset_dims=(*numbers.offset_dims, last))
    settings["slice_sizes"] = (*settings["slice_sizes"], operand.shape[-1])
    return equation.primitive.bind(operand, indices, **settings)


def _scatter_add(equation: JaxprEqn, arrays: Sequence[Array]) -> Array:
    operand, indices, updates = arrays
    shape = *aval(equation.outvars[0]).shape, updates.shape[-1]
    operand = jnp.broadcast_to(operand[..., None] if operand.ndim < len(shape) else operand, shape)
    numbers = equation.params["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
    settings = equation.params | {"dimension_numbers": numbers}
    return equation.primitive.bind(operand, indices, updates, **settings)


def _transpose(equation: JaxprEqn, arrays: Sequence[Array]) -> Array:
    order = equation.params["permutation"]
    return jax.lax.transpose(arrays[0], (*order, len(order)))


_RULES: dict[tuple[str, tuple[bool, ...]], Rule] = {
    ("reshape", (True,)): _reshape,
    ("transpose", (True,)): _transpose,
    ("gather", (True, False)): _gather,
    ("scatter-add", (False, False, True)): _scatter_add,
    ("scatter-add", (True, False, True)): _scatter_add,
}
