"""A small function of many rows, by one compiled program that the CPU's cores share."""

import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.numerics.accelerator import on_host
from jaxepi.numerics.arrays import Tree, as_array, floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_summary

from .devices import devices, map_over_devices

Shared = TypeVar("Shared")
_BATCH = 64
"""Rows for each device in one call."""


def in_batches(
    function: Callable[[Shared, Float[Array, " entries"]], Tree],
    shared: Shared,
    rows: Float[np.ndarray, "rows entries"],
    progress: Progress | None = None,
) -> Tree:
    """`function(shared, row)` for each row, as NumPy arrays with a first axis over the rows.

    The program takes any number of them, since it skips those that are only padding. `function`
    must be defined at the top of its module, so that the program can be stored.
    """
    parts = []
    # Such functions take eigenvalues and solve small systems, which an accelerator does slowly.
    with on_host(every_core=True):
        width = _BATCH * len(devices())
        # The devices take the rows in turn, so that a short batch is shared evenly too.
        order = np.arange(width).reshape(_BATCH, -1).T.ravel()
        for some in np.split(rows, range(width, len(rows), width)):
            batch = floats(some[np.minimum(order, len(some) - 1)]), as_array(order < len(some))
            parts.append(_batch(function, shared, batch))
            # Waiting for the call before this one leaves the cores no gap.
            if progress and len(parts) > 1:
                jax.block_until_ready(parts[-2])
                progress((len(parts) - 1) * width / len(rows))
    in_order = [
        jax.tree.map(operator.itemgetter(np.argsort(order)), x) for x in jax.device_get(parts)
    ]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(rows)], *in_order)


@jit_summary
def _batch(
    function: Callable[[Shared, Array], Tree], shared: Shared, batch: tuple[Array, Array]
) -> Tree:
    def if_wanted(shared: Shared, item: tuple[Array, Array]) -> Tree:
        row, wanted = item
        # The trace for its shapes then serves the branch too.
        compute = jax.jit(lambda row: function(shared, row))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, row))
        return jax.lax.cond(wanted, compute, lambda _: blank, row)

    return map_over_devices(if_wanted, shared, batch)
