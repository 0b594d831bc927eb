"""Joining the processes of one run, on one machine or several."""

import jax

from jaxepi.errors import InputError

from . import slurm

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
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            rank,
            local_device_ids=slurm.task_gpus(),
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=coordinator,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes: {error}. Outside Slurm and MPI, give the "
            "coordinator, the number of processes and this one's rank."
        ) from error
