"""Precision, devices, and how work is laid out on them."""

import os
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..errors import InputError
from ..numerics.arrays import Tree

Shared = TypeVar("Shared")
Item = TypeVar("Item")

# With a device on each core, XLA's own threads within a kernel only get in each other's way.
_CPU_FLAGS = {
    "xla_cpu_prefer_vector_width": "512",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_CPU_BLOCK_VALUES = 12_288
_CPU_SAVED_BYTES = 2**26


def configure(precision: int = 64, device: str | None = None, cores: int | None = None) -> None:
    """Set JAX up as the command line does.

    Call it before any other JAX computation. Importing jaxepi changes no setting.

    Args:
        precision: 64 or 32 bits.
        device: a platform (`"cpu"`, `"gpu"`), or one of its devices (`"gpu:1"`). By default,
            every device of JAX's preferred platform.
        cores: how many CPU cores to use. By default, all that this process may.
    """
    if precision not in (32, 64):
        raise InputError(f"precision is {precision}. Choose 32 or 64.")
    jax.config.update("jax_enable_x64", precision == 64)
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"--{name}={value}" for name, value in _CPU_FLAGS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    chosen_outside = "device_count" in flags or "JAX_NUM_CPU_DEVICES" in os.environ
    if cores is not None or not chosen_outside:
        try:
            jax.config.update("jax_num_cpu_devices", cores or _available_cores())
        except RuntimeError as error:
            raise InputError(
                "JAX has already started, so its CPU devices are fixed. Call jaxepi.configure() "
                "before any other JAX computation."
            ) from error
    if device is not None:
        choose_device(device)


def join_cluster(
    coordinator: str | None = None, processes: int | None = None, rank: int | None = None
) -> None:
    """Join other processes, after `configure`. Ensembles, sweeps and fits then use all devices.

    Every process must run the same calls. Under Slurm or MPI the arguments are found by themselves.

    Args:
        coordinator: `"host:port"` of the process whose `rank` is 0.
    """
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            rank,
            heartbeat_timeout_seconds=30,
            coordinator_bind_address=coordinator,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes: {error}. Outside Slurm and MPI, give the "
            "coordinator, the number of processes and this one's rank."
        ) from error


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_device(name: str) -> None:
    platform, _, index = name.lower().partition(":")
    try:
        found = jax.local_devices(backend=platform)
        choice = found[int(index)] if index else found[0].platform
    except (RuntimeError, ValueError, IndexError) as error:
        present = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        raise InputError(
            f"there is no device '{name}'. This machine has {present}. For an NVIDIA GPU, "
            "install the cuda extra."
        ) from error
    jax.config.update("jax_default_device", choice)


def devices() -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    """The device set by `jax.default_device`, or else all devices of the default platform."""
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.devices(default) if default is None or isinstance(default, str) else [default]


def block_size(paths: int, state_size: int, saved_size: int) -> int:
    """Paths per block: what stays in a core's cache, or what fills an accelerator."""
    device = devices()[0]
    share = -(-paths // len(devices()))
    if device.platform == "cpu":
        most = min(
            max(_CPU_BLOCK_VALUES // state_size, 64), 2048, _CPU_SAVED_BYTES // (8 * saved_size)
        )
    else:
        memory = (jax.local_devices(backend=device.platform)[0].memory_stats() or {}).get(
            "bytes_limit", 2**32
        )
        most = min(2**20, memory // (64 * (saved_size + 16 * state_size)))
    blocks = -(-share // max(most, 16))
    return 16 * -(-share // (16 * blocks))


def spread(function: Callable[[Shared, Item], Tree], shared: Shared, pieces: Item) -> Tree:
    """`function(shared, part)` for each device's part of the leading axis of `pieces`.

    The outputs are joined along their leading axis, and every process gets all of them.
    """
    if len(devices()) == 1:
        return function(shared, pieces)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    split = PartitionSpec("devices")
    joined = jax.shard_map(
        lambda arrays, part: function(eqx.combine(arrays, rest), part),
        mesh=_mesh(),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, pieces)
    return replicated(joined)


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
        return jax.lax.map(lambda item: function(shared, item), part)

    results = spread(each, shared, jax.tree.map(lambda leaf: leaf[padded], items))
    return jax.tree.map(lambda leaf: leaf[:count], results)
