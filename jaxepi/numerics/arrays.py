"""Converting and checking array arguments.

Values are checked where they are known. Under `jit`, `vmap` or `grad` only shapes are.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.extend.core import take_current_trace
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi.errors import InputError

Scalar = Float[Array, ""]
"""One number, as a JAX array."""
Time = Scalar | float
"""A time, in the model's unit."""
Numbers = Array | npt.ArrayLike | tuple[float, ...]
"""A number, a vector or a matrix, as an array or as lists."""
Tree = TypeVar("Tree")


def current_trace() -> object:
    with take_current_trace() as trace:
        return trace


def is_outermost() -> bool:
    """Whether no transformation is under way, so that nothing can ask for a derivative."""
    # JAX does not export this class. Should it be renamed, every program is merely optimised.
    return type(current_trace()).__name__ == "EvalTrace"


def outside_tracing() -> contextlib.AbstractContextManager[None]:
    """Within this, operations on known arrays run eagerly, whatever transformation is under way."""
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def as_array(value: np.ndarray | np.generic) -> Array:
    """As `jnp.asarray`, which outside a transformation would compile a copy for each new shape."""
    return jax.device_put(np.array(value)) if is_outermost() else jnp.asarray(value)


def floats(value: object) -> Array:
    """`value` as an array of the working precision, so that it can be differentiated."""
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value, dtype=float)
        # Converting on the host spares compiling a kernel for each new shape.
        return as_array(np.asarray(value).astype(jnp.result_type(float), casting="same_kind"))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"expected a number, a list of numbers or rows of equal length, not {value!r:.80}."
        ) from error


def optional_floats(value: object) -> Array | None:
    return None if value is None else floats(value)


def fixed_length(value: float | None) -> float | None:
    """A length of time that shapes a computation, as a plain number."""
    if is_traced(value):
        raise InputError(
            "a period sets the number of steps, so it cannot be traced. Give a number."
        )
    return None if value is None else float(value)


def named_floats(values: Mapping[str, object]) -> dict[str, Array]:
    if not isinstance(values, Mapping):
        raise InputError(f"expected a dict from names to values, not {values!r:.80}.")
    return {name: floats(value) for name, value in values.items()}


def array_fields(module: eqx.Module) -> dict[str, Array]:
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return {name: value for name, value in values.items() if eqx.is_array(value)}


def replaced(module: Tree, **fields: object) -> Tree:
    """A copy with other values in these `fields`, static or not. Its `__init__` does not run."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def require_nonnegative(name: str, value: object, *, strictly: bool = False) -> None:
    if is_traced(value):
        return
    known = np.asarray(value)
    bad = ~np.isfinite(known) | ((known <= 0) if strictly else (known < 0))
    if bad.any():
        remedy = "above zero" if strictly else "of zero or more"
        raise InputError(f"{name} has the value {known[bad].flat[0]:g}. Give a number {remedy}.")


def require_finite(name: str, value: object) -> None:
    if not is_traced(value) and not np.isfinite(np.asarray(value)).all():
        raise InputError(f"{name} has a missing or infinite value. Give a number there.")


def require_positive(name: str, value: object) -> None:
    require_nonnegative(name, value, strictly=True)


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")


def common_groups(
    vectors: Mapping[str, Numbers], matrices: Mapping[str, Numbers] | None = None
) -> int:
    """The number of groups that these values agree on. A single number suits any."""
    groups = 1
    witness = None
    for values, rank in ((vectors, 1), (matrices or {}, 2)):
        for name, value in values.items():
            shape = np.shape(value)
            if shape in ((), (1,)):
                continue
            if len(shape) != rank or len(set(shape)) != 1 or 0 in shape:
                form = "a list with one per group" if rank == 1 else "a square matrix by group"
                raise InputError(f"{name} has shape {shape}. Give one number, or {form}.")
            if witness is not None and shape[0] != groups:
                raise InputError(
                    f"{name} is for {shape[0]} groups, but {witness} is for {groups}. "
                    "Give both the same number of groups."
                )
            groups = shape[0]
            witness = witness or name
    return groups


def safe_sqrt(x: Array) -> Array:
    """√max(x, 0), whose derivative is 0 rather than infinite at and below zero."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


def expm1_ratio(x: Array) -> Array:
    """(eˣ − 1)/x, accurate and differentiable through zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def flattened(tree: object) -> Float[Array, " size"]:
    """The entries of all the arrays in `tree` as one vector, which may be empty."""
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])


def select(condition: ArrayLike, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` over two matching trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def frozen(tree: Tree) -> Tree:
    """`tree` with no gradient through its arrays."""
    return eqx.combine(jax.lax.stop_gradient(eqx.filter(tree, eqx.is_array)), tree)


def frozen_unless(condition: ArrayLike, tree: Tree) -> Tree:
    """`tree`, whose gradient is zero unless `condition` holds, even if a NaN comes back to it."""
    return eqx.combine(
        select(condition, *eqx.filter((tree, frozen(tree)), eqx.is_inexact_array)), tree
    )


def derivative_of(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


@jax.custom_jvp
def only_derivative(value: Array) -> Array:
    """As `derivative_of`, but `value` is not even computed unless it is differentiated."""
    # A sum of no terms. Unlike plain zeros, it gets the axes that `vmap` gives its derivative.
    return jnp.sum(jnp.asarray(value)[None][:0], axis=0)


only_derivative.defjvp(lambda primals, tangents: (only_derivative(*primals), tangents[0]))


def no_derivative(values: object) -> Scalar:
    """Zero, whose derivative is NaN in whatever these arrays depend on."""
    sums = [leaf.sum() for leaf in jax.tree.leaves(values) if eqx.is_inexact_array(leaf)]
    return only_derivative(nan_unless(False, sum(sums, floats(0))))


def without_derivative(tree: Tree, reason: str) -> Tree:
    """`tree`, which raises an `InputError` with `reason` if anything differentiates it."""

    @jax.custom_jvp
    def identity(tree: Tree) -> Tree:
        return tree

    @identity.defjvp
    def refuse(primals: object, tangents: object) -> tuple[Tree, Tree]:
        raise InputError(reason)

    return identity(tree)


def first_order_only(value: Array, what: str) -> Array:
    """`value`, whose second derivative would be wrong, and so raises. `what` names it then."""

    @jax.custom_jvp
    def identity(value: Array) -> Array:
        return value

    @identity.defjvp
    def once(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        reason = f"{what} has first derivatives only. Take differences of its gradient."
        return identity(*primals), tangents[0] * (1 + without_derivative(0 * primals[0], reason))

    return identity(value)


def nan_unless(condition: ArrayLike, value: Array) -> Array:
    """`value`, or NaN. Unlike `where`, it makes the gradient NaN too, not a plausible zero."""
    return value * jnp.where(condition, 1.0, jnp.nan)


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator from a JAX key, for draws that are too few to be worth compiling."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
