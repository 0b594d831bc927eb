"""Rounding lengths up to a few sizes, so that data of similar length share a compiled program."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .arrays import Tree, as_array, is_traced
from .loops import KERNEL_RESULT, Carry, recomputed

_FEWEST_ROWS = 16


def round_up(count: int) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, … that is at least `count`."""
    unit = 1 << max(count.bit_length() - 2, 0)
    return -(-count // unit) * unit


def pad_rows(tree: Tree, fewest: int = 0) -> Tree:
    """`tree`, whose arrays share a first axis, with its last row repeated up to a round number."""
    count = len(jax.tree.leaves(tree)[0])
    rows = np.minimum(np.arange(round_up(max(count, fewest, _FEWEST_ROWS))), count - 1)
    return take(tree, rows)


def take(tree: Tree, index: np.ndarray | slice) -> Tree:
    """Each array at `index`. NumPy does it where it can, since JAX would compile for each shape."""
    return jax.tree.map(
        lambda x: x[index] if is_traced(x) else as_array(np.asarray(x)[index]), tree
    )


def prepend(first: Array, rows: Array) -> Array:
    """`rows` with `first` in front. As in `take`, NumPy does it where it can."""
    if is_traced((first, rows)):
        return jnp.concatenate([first[None], rows])
    return as_array(np.concatenate([np.asarray(first)[None], rows]))


def scan_first(
    count: Int[Array, ""] | None,
    step: Callable[[Carry, PyTree], tuple[Carry, Tree]],
    carry: Carry,
    inputs: PyTree,
    *,
    recompute: bool = False,
) -> tuple[Carry, Tree]:
    """`jax.lax.scan` over the first `count` rows, or all. The outputs of the others are zero.

    With `recompute`, reverse mode keeps only the carry of each row, and the results of its kernels.
    """
    wrap = partial(recomputed, keeping=(KERNEL_RESULT,)) if recompute else lambda function: function
    if count is None:
        return jax.lax.scan(wrap(step), carry, inputs)
    # Both branches then use one trace.
    traced_once = jax.jit(step, inline=True)

    def skip(carry: Carry, row: PyTree) -> tuple[Carry, Tree]:
        return carry, jax.tree.map(jnp.zeros_like, traced_once.eval_shape(carry, row)[1])

    def step_or_skip(carry: Carry, numbered: tuple[Array, PyTree]) -> tuple[Carry, Tree]:
        number, row = numbered
        return jax.lax.cond(number < count, traced_once, skip, carry, row)

    numbers = jnp.arange(len(jax.tree.leaves(inputs)[0]), dtype=count.dtype)
    return jax.lax.scan(wrap(step_or_skip), carry, (numbers, inputs))
