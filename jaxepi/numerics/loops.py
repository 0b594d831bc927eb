"""Loops that work both on the host, where they can report progress, and under tracing."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from .accelerator import either, is_accelerated, paths_in_kernel
from .arrays import is_traced

Carry = TypeVar("Carry")
Progress = Callable[[float], None]
"""Called with the share of the work that is done, from 0 to 1."""


class SearchShare(float):
    """The share of a search that is done, with the `bracket` that holds its result so far."""

    bracket: tuple[float, float]

    @classmethod
    def of(cls, share: float, bracket: tuple[float, float]) -> "SearchShare":
        noted = cls(share)
        noted.bracket = bracket
        return noted


_FUSED_TURNS = 10
"""An accelerator fuses this many turns into a few kernels. A CPU would lose its vectorisation."""
_BATCH = 16
"""In a loop of unknown length, an accelerator asks whether to go on after this many turns."""

_STORED = "stored"
KERNEL_RESULT = "result of a kernel"
"""Names values that reverse mode keeps, since a kernel's backward pass reruns its own paths."""


def iterate(
    unfinished: Callable[[Carry], Array],
    advance: Callable[[Carry], Carry],
    state: Carry,
    watch: Callable[[Carry], None] | None = None,
) -> Carry:
    """Apply `advance` while `unfinished`. Outside tracing, show each state to `watch`."""
    while not is_traced(state):
        if not unfinished(state):
            return state
        following = advance(state)
        if is_traced(following):
            break
        state = following
        if watch is not None:
            watch(state)
    return jax.lax.while_loop(unfinished, advance, state)


def one_at_a_time(function: Callable[..., Carry], *arguments: object) -> Carry:
    """`function(*arguments)`, which `vmap` maps in turn. It must not be differentiated.

    A batch of searches would need the memory of all of them, and take as many rounds as the worst.
    """
    if not is_traced(arguments):
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return sequential_vmap(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)


def repeat(
    advance: Callable[[Carry, Array], Carry],
    carry: Carry,
    count: Array | int,
    most: int,
    chunk: int = 64,
) -> Carry:
    """Apply `advance(carry, i)` for i below `count`, which may be traced but is at most `most`.

    Reverse mode keeps `chunk` carries for each level of nesting and recomputes the rest, so
    its memory grows with the logarithm of the number of steps.
    """
    if not isinstance(count, int) and is_accelerated():
        return _in_batches(advance, carry, count, most, chunk)
    return _nested(advance, carry, count, most, chunk, _FUSED_TURNS if is_accelerated() else 1)


def _in_batches(
    advance: Callable[[Carry, Array], Carry], carry: Carry, count: Array, most: int, chunk: int
) -> Carry:
    """`repeat` in batches of turns. Those beyond `count` run too, and their results are dropped."""
    length = min(most, _BATCH)

    def batch(carry: Carry, number: Array) -> Carry:
        def turn(carry: Carry, offset: Array) -> Carry:
            index = length * number + offset
            return either(index < count, lambda carry: advance(carry, index), lambda c: c, carry)

        return _nested(turn, carry, length, length, length)

    if most <= _BATCH:
        return batch(carry, jnp.int32(0))
    # A batch is computed again for its gradient, like a piece of an outer level.
    return _nested(recomputed(batch), carry, -(-count // length), -(-most // length), chunk)


def _nested(
    advance: Callable[[Carry, Array], Carry],
    carry: Carry,
    count: Array | int,
    most: int,
    chunk: int,
    unroll: int = 1,
) -> Carry:
    """`repeat` as nested scans of at most `chunk` pieces, each recomputed in reverse mode."""
    static = isinstance(count, int)

    def span(carry: Carry, first: Array, length: int) -> Carry:
        size = 1
        while size * chunk < length:
            size *= chunk
        if size > 1 and static:
            # A divisor spares compiling the body a second time for the remainder.
            size = next(
                (n for n in range(size, -(-length // chunk) - 1, -1) if length % n == 0), size
            )
        pieces, rest = divmod(length, size) if static else (-(-length // size), 0)

        @partial(recomputed, keeping=(_STORED, KERNEL_RESULT) if size == 1 else ())
        def piece(carry: Carry, start: Array) -> Carry:
            def run(carry: Carry) -> Carry:
                return advance(carry, start) if size == 1 else span(carry, start, size)

            return run(carry) if static else jax.lax.cond(start < count, run, lambda c: c, carry)

        def turn(state: tuple[Carry, Array], _: None) -> tuple[tuple[Carry, Array], None]:
            return (piece(*state), state[1] + size), None

        together = unroll if size == 1 else 1
        (carry, _), _ = jax.lax.scan(turn, (carry, first), length=pieces, unroll=together)
        return span(carry, first + size * pieces, rest) if rest else carry

    return span(carry, jnp.int32(0), count if static else most)


def until_finished(
    unfinished: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`jax.lax.while_loop`, for turns that do nothing after the end. Several more may be taken."""

    def batch(carry: Carry) -> Carry:
        return jax.lax.scan(lambda carry, _: (advance(carry), None), carry, length=_BATCH)[0]

    return jax.lax.while_loop(unfinished, batch if is_accelerated() else advance, carry)


def recomputed(
    function: Callable[..., Carry], keeping: tuple[str, ...] = ()
) -> Callable[..., Carry]:
    """`function`, of which reverse mode keeps only the arguments, and values with these names."""
    policy = jax.checkpoint_policies.save_only_these_names(*keeping)
    return jax.checkpoint(function, policy=policy if keeping else None)  # pyright: ignore[reportPrivateImportUsage]


def stored(value: Array) -> Array:
    """Within a step of `repeat`, a value that reverse mode keeps rather than computes again."""
    return checkpoint_name(value, _STORED)


def apart(function: Callable[[Array], tuple[Array, Array]], argument: Array) -> tuple[Array, Array]:
    """`function(argument)`, a pair of like arrays, which XLA is made to compute only once.

    It would otherwise copy the work into each use of each array.
    """
    if paths_in_kernel():
        return function(argument)

    def packed(argument: Array) -> Array:
        return jax.lax.complex(*function(argument))

    if is_accelerated():
        pair = jax.lax.optimization_barrier(packed(argument))
    else:
        # A barrier alone is gone before operations are fused. It keeps a branch, which is not.
        like = jax.eval_shape(packed, argument)
        always = jax.lax.optimization_barrier(jnp.array(True))
        pair = jax.lax.cond(always, packed, lambda _: jnp.zeros_like(like), argument)
    return pair.real, pair.imag


def stage(progress: Progress | None, begin: float, end: float) -> Progress | None:
    """The progress of a part that takes the whole from `begin` to `end`."""
    if progress is None:
        return None

    def report(share: float) -> None:
        whole = begin + share * (end - begin)
        progress(SearchShare.of(whole, share.bracket) if isinstance(share, SearchShare) else whole)

    return report
