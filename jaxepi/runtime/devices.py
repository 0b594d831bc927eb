"""The devices in use, and how work is laid out on them."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxepi.numerics.accelerator import is_accelerated, map_within_memory, usable_bytes
from jaxepi.numerics.arrays import Tree

from .gpus import warn_of_fallback

Shared = TypeVar("Shared")
Item = TypeVar("Item")

_CPU_BLOCK_VALUES = 12_288
"""A block's states, 96 KiB in float64, stay in a core's cache with a step's temporaries."""
_CPU_FEWEST_PATHS = 64
"""A large state still gets enough paths to share the cost of the loop. A huge one needs fewer."""
_CPU_MOST_PATHS = 2048
"""A small state gains nothing from more paths than this."""
_CPU_SAVED_VALUES = 2**23
"""What a block saves stays under 64 MiB on each core."""
_ACCELERATOR_MOST_PATHS = 2**20
"""This many paths give every thread of an accelerator work."""
_ACCELERATOR_BYTES_PER_VALUE = 64
"""Eight times a float64, which leaves room for summaries and for a backward pass."""
_WORKING_COPIES = 16
"""A generous count of the copies of the state that a step holds."""
_MANY_BLOCKS = 8
"""With so many on each device, a last block that is nearly empty wastes little."""
_VECTOR_LANES = 16
"""Blocks are a multiple of the float32 values in a 512-bit vector."""


def devices() -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    """The device set by `jax.default_device`, or else all devices of the default platform."""
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if default is None:
        warn_of_fallback()
        return jax.devices()
    return jax.devices(default) if isinstance(default, str) else [default]


def block_size(paths: int, state_size: int, saved_size: int, *, even: bool = False) -> int:
    """Paths per block: what stays in a core's cache, or what fills an accelerator.

    For many paths it does not depend on their number, so that one compiled program serves all,
    unless the blocks must be `even`.
    """
    if not is_accelerated():
        fewest = _CPU_FEWEST_PATHS if state_size <= _CPU_BLOCK_VALUES else _VECTOR_LANES
        cached = max(_CPU_BLOCK_VALUES // state_size, fewest)
        most = min(cached, _CPU_MOST_PATHS, _CPU_SAVED_VALUES // saved_size)
    else:
        path_bytes = _ACCELERATOR_BYTES_PER_VALUE * (saved_size + _WORKING_COPIES * state_size)
        most = min(_ACCELERATOR_MOST_PATHS, usable_bytes() // path_bytes)
    share = math.ceil(paths / len(devices()))
    blocks = math.ceil(share / max(most, _VECTOR_LANES))
    if blocks >= _MANY_BLOCKS and not even:
        return _VECTOR_LANES * max(most // _VECTOR_LANES, 1)
    return _VECTOR_LANES * math.ceil(share / (_VECTOR_LANES * blocks))


def spread(function: Callable[[Shared, Item], Tree], shared: Shared, pieces: Item) -> Tree:
    """`function(shared, part)` for each device's part of the leading axis of `pieces`.

    The outputs are joined along their leading axis, and every process gets all of them.
    """
    if len(devices()) == 1:
        return function(shared, pieces)
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def share_of(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(x) // len(devices()), *x.shape[1:]), x.dtype)

    # Within `shard_map`, JAX marks only some values with the mesh, and not the same ones on the
    # way back, which Equinox's loops refuse. So any gradient is traced before that.
    traced, shapes = jax.make_jaxpr(
        lambda arrays, part: function(eqx.combine(arrays, rest), part), return_shape=True
    )(arrays, jax.tree.map(share_of, pieces))

    def run(*inputs: Any) -> list[Array]:
        # XLA in JAX 0.11.2 crashes if an empty array comes in from outside.
        leaves = jax.tree.leaves(inputs)
        return jaxpr_as_fun(traced)(*(x if x.size else jnp.zeros(x.shape, x.dtype) for x in leaves))

    split = PartitionSpec("devices")
    joined = jax.shard_map(
        run,
        mesh=_mesh(),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, pieces)
    return replicated(jax.tree.unflatten(jax.tree.structure(shapes), joined))


def replicated(tree: Tree) -> Tree:
    """`tree` on every device, as `spread` leaves its results.

    A loop's first state should pass through this, or its body is compiled twice.
    """
    if len(devices()) == 1:
        return tree
    return eqx.filter_shard(tree, NamedSharding(_mesh(), PartitionSpec()))


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("devices",))


def map_over_devices(function: Callable[[Shared, Item], Tree], shared: Shared, items: Item) -> Tree:
    """`function(shared, item)` along the leading axis of `items`, shared out among the devices."""
    count = len(jax.tree.leaves(items)[0])
    padded = np.arange(count + -count % len(devices())) % count

    def each(shared: Shared, part: Item) -> Tree:
        return map_within_memory(lambda item: function(shared, item), part)

    results = spread(each, shared, jax.tree.map(lambda leaf: leaf[padded], items))
    return jax.tree.map(lambda leaf: leaf[:count], results)
