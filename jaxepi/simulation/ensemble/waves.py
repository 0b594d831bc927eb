"""Running a job in waves of blocks, between which it can report progress and be recorded."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import is_traced
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.runtime import devices
from jaxepi.runtime.journal import Journal, Store, partition_of

from .blocks import PILOT_PATHS, PerPath, first_columns, run_wave
from .integration import Job
from .quantiles import Binning
from .tally import Tally

_WAVES = 25
"""With progress to show or a checkpoint to write, the work is done in this many parts."""
_LONG = 1e10
"""A job that updates more numbers is cut up too, since an interrupt waits for a part to end."""


def run_waves(
    job: Job, paths: int, store: Store | None, progress: Progress | None
) -> tuple[Job, Tally, PerPath]:
    """Run all blocks, in several waves if there is something to do between them.

    The job is returned with the bins of its histogram, if it has one.
    """
    row = job.lanes * len(devices.devices())
    in_waves = progress or store is not None or _is_long(job, paths)
    blocks = -(-paths // (row * (_WAVES if in_waves else 1)))
    if not (partition_of(store).even or is_traced(job) or job.keep_columns):
        # A block beyond the last path is skipped, so one program serves many numbers of paths.
        blocks = 1 << (blocks - 1).bit_length()
    if job.binning is not None:
        job = devices.replicated(job)
        pilot = _as_recorded(_pilot(job, blocks), store)
        job = eqx.tree_at(lambda job: job.binning, job, _binning_around(pilot))
    journal = Journal(store, (job, paths, row * blocks))
    job = job.for_any_horizon()
    total = None
    kept = []
    for first in range(0, paths, row * blocks):
        summary, each, _ = journal.call(
            run_wave, (job,), (jnp.int32(first), jnp.int32(paths), blocks)
        )
        total = summary if total is None else _merge(total, summary)
        kept.append(each)
        if progress:
            jax.block_until_ready(total)
            progress(min(1.0, (first + row * blocks) / paths))
    assert total is not None
    return job, total, jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *kept)


@jit_summary
def _merge_moments(total: Tally, other: Tally) -> Tally:
    return total.merge(other)


def _merge(total: Tally, other: Tally) -> Tally:
    """The histograms are added apart, being too large for a program that is not optimised."""
    merged = _merge_moments(*(dataclasses.replace(each, histogram=None) for each in (total, other)))
    histogram = jax.tree.map(jnp.add, total.histogram, other.histogram)
    return dataclasses.replace(merged, histogram=histogram)


_binning_around = jit_summary(Binning.around)


def _pilot(job: Job, blocks: int) -> Float[Array, "columns pilot"]:
    """The first few paths. On a CPU, a whole block of them costs less than a second program."""
    if is_accelerated():
        return first_columns(job)
    return run_wave(job.for_any_horizon(), jnp.int32(0), jnp.int32(PILOT_PATHS), blocks)[2]


def _as_recorded(pilot: Float[Array, "columns pilot"], store: Store | None) -> Array:
    """The `pilot` paths as `store` has recorded them, since another engine rounds differently.

    The bins follow from them to the last bit, and are part of each record's key.
    """
    for record in (store or {}).values():
        if record and record[-1].shape == pilot.shape and record[-1].dtype == pilot.dtype:
            alike = np.isclose(record[-1], pilot, rtol=1e-3, equal_nan=True)
            if alike.mean() > 0.9 and record[-1].any():
                return devices.replicated(jnp.asarray(record[-1]))
    return pilot


def _is_long(job: Job, paths: int) -> bool:
    if is_traced(job):
        return False
    steps = int(np.asarray(job.grid.count).sum())
    return paths * steps * job.process.dynamics.layout.size > _LONG
