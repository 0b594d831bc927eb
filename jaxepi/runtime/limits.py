"""The cores and the memory that this process may use: the least that anything allows it."""

import math
import os
from dataclasses import dataclass

from . import cgroups, slurm

MACHINE = "the machine"
_ASSUMED_BYTES = 2**36
"""Where the system does not tell its memory, only what exceeds a large workstation is refused."""


@dataclass(frozen=True)
class Limit:
    """An amount, and what sets it, in words for a message."""

    amount: int
    source: str


def cores() -> Limit:
    """The cores allowed. A fractional quota is rounded up, so that all of it can be used."""
    quota = cgroups.cpu_quota()
    return _least(
        machine=_machine_cores(),
        job=slurm.cores(),
        container=None if quota is None else math.ceil(quota),
    )


def memory() -> Limit:
    """The memory allowed, in bytes."""
    return _least(machine=_machine_bytes(), job=slurm.memory(), container=cgroups.memory_limit())


def _least(machine: int, job: int | None, container: int | None) -> Limit:
    # Slurm enforces its limits by control groups, so it comes first, to be named in a tie.
    amounts = {MACHINE: machine, "the Slurm job": job, "the container": container}
    limits = [Limit(amount=amount, source=source) for source, amount in amounts.items() if amount]
    return min(limits, key=lambda limit: limit.amount)


def _machine_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _machine_bytes() -> int:
    if not hasattr(os, "sysconf"):
        return _ASSUMED_BYTES
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
