"""Laying work out for the kind of device that it will run on.

A CPU does best with one small piece after another, and skips work at no cost. An accelerator wants
all the pieces at once. There, a branch or a loop of unknown length also makes the device wait for
the host, which takes longer than the work that it would skip. Both layouts give the same results.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, ArrayLike, Float

from .contexts import assigned

Item = TypeVar("Item")
Result = TypeVar("Result")

_ASSUMED_BYTES = 2**32
"""An accelerator that does not tell its memory is taken to be a small one."""
_HEADROOM = 4
"""The factor on a computation's largest arrays that allows for temporaries and other programs."""
_SHORT_PRODUCT = 16

pretended_bytes = jax.make_user_context(None)
"""Within `with pretended_bytes(n)`, work is laid out as for an accelerator of that much memory."""
_kernel_paths: ContextVar[int | None] = ContextVar("kernel_paths", default=None)


def _default_platform() -> str:
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if default is None:
        return jax.default_backend()
    return default if isinstance(default, str) else default.platform


def runs_on_cpu() -> bool:
    return _default_platform() == "cpu"


def accelerator() -> "jax.Device | None":  # pyright: ignore[reportInvalidTypeForm]
    """The first accelerator in use, or `None` on a CPU, whatever `pretended_bytes` says."""
    return None if runs_on_cpu() else jax.local_devices(backend=_default_platform())[0]


def is_accelerated() -> bool:
    """Whether to take an accelerator's layout. A kernel's thread branches as a CPU does."""
    return paths_in_kernel() is None and (pretended_bytes.value is not None or not runs_on_cpu())


def in_kernel(paths: int) -> contextlib.AbstractContextManager[int]:
    """The context for tracing one path of a kernel that runs about so many `paths` at once.

    That changes how work is laid out, but not its results.
    """
    return assigned(_kernel_paths, paths)


def paths_in_kernel() -> int | None:
    return _kernel_paths.get()


def accelerator_bytes() -> int | None:
    """The memory of one accelerator, or None if it does not tell, as on a CPU."""
    if pretended_bytes.value is not None:
        return pretended_bytes.value
    local = jax.local_devices(backend=_default_platform())[0]
    return (local.memory_stats() or {}).get("bytes_limit")


def usable_bytes() -> int:
    return accelerator_bytes() or _ASSUMED_BYTES


@contextlib.contextmanager
def on_host(*, every_core: bool = False) -> Iterator[None]:
    """Do small, serial work on the CPU, if the default device is an accelerator.

    It takes one CPU device, so that its results are free to move to wherever they are used next.
    With `every_core` it takes them all, for work whose results leave JAX.
    """
    with contextlib.ExitStack() as stack:
        # JAX can be told to do without the CPU.
        if is_accelerated():
            with contextlib.suppress(RuntimeError):
                first = jax.local_devices(backend="cpu")[0]
                alone = not every_core or jax.process_count() > 1
                stack.enter_context(jax.default_device(first if alone else "cpu"))
                stack.enter_context(pretended_bytes(None))
        yield


def switch(
    index: ArrayLike, branches: Sequence[Callable[..., Result]], *operands: object
) -> Result:
    """`jax.lax.switch`, except that an accelerator takes every branch and keeps one result."""
    if not is_accelerated():
        return jax.lax.switch(index, branches, *operands)
    # Unlike a plain `where`, this keeps the other branches out of the gradient, finite or not.
    results = jax.vmap(lambda one: jax.lax.switch(one, branches, *operands))(jnp.array([index]))
    return jax.tree.map(lambda x: x[0], results)


def either(
    condition: ArrayLike, yes: Callable[..., Result], no: Callable[..., Result], *operands: object
) -> Result:
    """As `switch`, for `jax.lax.cond`."""
    if not is_accelerated():
        return jax.lax.cond(condition, yes, no, *operands)
    return switch(jnp.asarray(condition).astype(jnp.int32), [no, yes], *operands)


def matmul(left: Float[Array, "n k"], right: Float[Array, "k m"]) -> Float[Array, "n m"]:
    """`left @ right`. On an accelerator a short one is a sum, which fuses with its neighbours.

    XLA also fails to lay out some batches of tiny products for a GPU.
    """
    if is_accelerated() and len(right) <= _SHORT_PRODUCT:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return jnp.matmul(left, right, precision="highest")


def map_few(function: Callable[[Item], Result], items: Item) -> Result:
    """`function` along the leading axis of `items`: in turn on a CPU, and otherwise at once."""
    return jax.vmap(function)(items) if is_accelerated() else jax.lax.map(function, items)


def map_short(function: Callable[[Item], Result], items: Item) -> Result:
    """`function` along the leading axis of `items`: at once, but in a kernel as a loop."""
    return jax.lax.map(function, items) if paths_in_kernel() else jax.vmap(function)(items)


def map_within_memory(function: Callable[[Item], Result], items: Item) -> Result:
    """As `map_few`, but an accelerator takes only as many at once as it has room for."""
    if not is_accelerated():
        return jax.lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    # The loop below then uses the same trace.
    function = eqx.filter_jit(function)
    most = most_at_once(function, jax.tree.map(lambda x: x[0], items))
    if most >= count:
        return jax.vmap(function)(items)
    together = next(size for size in range(most, 0, -1) if count % size == 0)
    return jax.lax.map(function, items, batch_size=together)


def most_at_once(function: Callable[..., object], *arguments: object) -> int:
    """How many such calls fit on an accelerator at once, with what any backward pass stores."""
    traced = eqx.filter_make_jaxpr(function)(*arguments)[0]
    return max(usable_bytes() // (_HEADROOM * max(_held_bytes(traced.jaxpr), 1)), 1)


def _held_bytes(jaxpr: Jaxpr) -> int:
    """The most bytes that one operation reads and writes, with the same for the loops around it."""

    def size(variable: object) -> int:
        kind = getattr(variable, "aval", None)
        return getattr(kind, "size", 0) * getattr(getattr(kind, "dtype", None), "itemsize", 0)

    return max(
        (
            sum(map(size, [*equation.invars, *equation.outvars]))
            + max(map(_held_bytes, jaxprs_in_params(equation.params)), default=0)
            for equation in jaxpr.eqns
        ),
        default=0,
    )
