"""Loops that work both on the host, where they can report progress, and under tracing."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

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


_KEEP_STORED = jax.checkpoint_policies.save_only_these_names("stored")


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
    exact = isinstance(count, int)

    def span(carry: Carry, first: Array, length: int) -> Carry:
        size = 1
        while size * chunk < length:
            size *= chunk
        if size > 1 and exact:
            # A divisor spares compiling the body a second time for the remainder.
            size = next(
                (n for n in range(size, -(-length // chunk) - 1, -1) if length % n == 0), size
            )
        pieces, rest = divmod(length, size) if exact else (-(-length // size), 0)

        @partial(jax.checkpoint, policy=_KEEP_STORED if size == 1 else None)  # pyright: ignore[reportPrivateImportUsage]
        def piece(carry: Carry, start: Array) -> Carry:
            def run(carry: Carry) -> Carry:
                return advance(carry, start) if size == 1 else span(carry, start, size)

            return run(carry) if exact else jax.lax.cond(start < count, run, lambda c: c, carry)

        starts = first + size * jnp.arange(pieces, dtype=jnp.int32)
        carry, _ = jax.lax.scan(lambda c, start: (piece(c, start), None), carry, starts)
        return span(carry, first + size * pieces, rest) if rest else carry

    return span(carry, jnp.int32(0), count if exact else most)


def stored(value: Array) -> Array:
    """Within a step of `repeat`, a value that reverse mode keeps rather than computes again."""
    return checkpoint_name(value, "stored")


def apart(function: Callable[[Array], Carry], argument: Array) -> Carry:
    """`function(argument)`, computed once. XLA would otherwise copy it into each use of it."""
    shapes = jax.eval_shape(function, argument)
    # A barrier alone is gone before operations are fused, but it keeps the branch, which is not.
    return jax.lax.cond(
        jax.lax.optimization_barrier(jnp.array(True)),
        function,
        lambda _: jax.tree.map(jnp.zeros_like, shapes),
        argument,
    )


def stage(progress: Progress | None, begin: float, end: float) -> Progress | None:
    """The progress of a part that takes the whole from `begin` to `end`."""
    if progress is None:
        return None

    def report(share: float) -> None:
        whole = begin + share * (end - begin)
        progress(SearchShare.of(whole, share.bracket) if isinstance(share, SearchShare) else whole)

    return report
