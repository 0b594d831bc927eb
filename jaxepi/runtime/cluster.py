"""Joining the processes of one run, on one machine or several."""

import contextlib
import ipaddress
import os
import socket

import jax

from jaxepi.errors import InputError

from . import slurm
from .configuration import add_xla_flags

_HEARTBEAT_SECONDS = 30
"""A process that has been silent for this long is taken to be dead, and the others stop."""


def join_cluster(
    coordinator: str | None = None, processes: int | None = None, rank: int | None = None
) -> None:
    """Join other processes, after `configure`. Ensembles, sweeps and fits then use all devices.

    Every process must run the same calls. Under Slurm or MPI the arguments are found by themselves.
    Under Slurm, the tasks on a node use all of its GPUs between them.

    Args:
        coordinator: `"host:port"` of the process whose `rank` is 0.
        processes: how many processes there are in all.
        rank: this process's number, from 0 to `processes - 1`.

    Example:
        ```python
        import os

        if "SLURM_JOB_ID" in os.environ:
            jaxepi.join_cluster()
        ```
    """
    # Processes would share out the tuning of a program, and so wait for one that had it cached.
    add_xla_flags({"xla_gpu_shard_autotuning": "false"})
    # That service catches SIGTERM, and leaves it to the program to ask whether one has come.
    jax.config.update("jax_enable_preemption_service", False)
    gpus = slurm.task_gpus()
    if coordinator and gpus is None and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        # Several processes may see the same GPU, and the first would reserve most of its memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            rank,
            local_device_ids=gpus,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=_listening_address(coordinator),
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes: {error}. Outside Slurm and MPI, give the "
            "coordinator, the number of processes and this one's rank."
        ) from error


def _listening_address(coordinator: str | None) -> str | None:
    """Where the first process listens: at that address alone, unless others could not reach it.

    Debian gives a machine's own name a loopback address. `None` then listens on all of them.
    """
    host = (coordinator or "").rpartition(":")[0]
    with contextlib.suppress(OSError):
        address = socket.gethostbyname(host)
        if host not in ("localhost", address) and ipaddress.ip_address(address).is_loopback:
            return None
    return coordinator
