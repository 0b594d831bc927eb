"""Running blocks of paths on every device, and keeping only what the summaries need."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxepi.numerics.accelerator import map_few
from jaxepi.numerics.arrays import only_derivative, select
from jaxepi.numerics.loops import recomputed
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.devices import devices, spread
from jaxepi.simulation.random.draws import Paths

from .integration import Chosen, Followed, Job, Run, finished, follow, integrate, start_of
from .quantiles import BINS
from .tally import Sample, Tally

PILOT_PATHS = 256

_KEPT_VALUES = 2**23
"""A device keeps up to so many numbers of its first pass, so that a gradient need not redo it."""


class PerPath(eqx.Module):
    """What is kept of each path, on the last axis. Diverged paths hold NaN."""

    outcomes: dict[str, Array]
    columns: Array | None


class Block(eqx.Module):
    """One block of paths. `keep` marks those that were wanted and stayed finite."""

    tally: Tally
    saved: Float[Array, "times entries paths"]
    outcomes: dict[str, Array]
    keep: Chosen


def _summarise(job: Job, run: Run, wanted: Chosen, keep: Chosen) -> Block:
    run = run._replace(outcomes=jax.tree.map(lambda values: _masked(values, keep), run.outcomes))
    return Block(_tally(job, run, wanted, keep), run.saved, run.outcomes, keep)


def _masked(values: Array, keep: Chosen) -> Array:
    return jnp.where(jnp.broadcast_to(keep, values.shape), values, jnp.nan)


def _tally(job: Job, run: Run, wanted: Chosen, keep: Chosen) -> Tally:
    antithetic = job.draws.antithetic
    last_score = None if run.scores is None else run.scores[-1]

    def counted(marked: Chosen) -> Array:
        return (wanted & marked).sum(dtype=jnp.int32)

    # One time at a time stays in the cache through the several passes that moments take.
    rows = map_few(lambda row: Sample.of(row[0], keep, antithetic, row[1]), (run.saved, run.scores))
    return Tally(
        columns=jax.tree.map(lambda x: x.ravel() if x.ndim > 1 else x[0], rows),
        outcomes={
            name: Sample.of_defined(values, antithetic, last_score)
            for name, values in run.outcomes.items()
        },
        negative=counted(run.lowest < 0),
        alarms={key: counted(marked) for key, marked in run.alarms.items()},
    )


def block_of(job: Job, paths: Paths, wanted: Chosen, blocks: int) -> Block:
    """One of a device's `blocks`, with a derivative that diverged paths cannot spoil.

    Zero times infinity is NaN, so masking them is not enough. For its derivative the block is drawn
    again, with a sound path in their place. That also makes each block a checkpoint.
    """
    arrays, rest = eqx.partition(job, eqx.is_array)

    # The value and the derivative then share one trace.
    @jax.jit
    def first_pass(arrays: Job, paths: Paths, wanted: Chosen) -> tuple[Block, Followed]:
        job = eqx.combine(arrays, rest)
        start = start_of(job, paths)
        followed = follow(job, start, paths)
        run = finished(job, start, followed)
        return _summarise(job, run, wanted, wanted & run.finite), followed

    def with_derivative(
        primals: tuple[Job, Paths, Chosen], tangents: PyTree
    ) -> tuple[Block, Block]:
        arrays, paths, _ = primals
        result, before = first_pass(*primals)
        keep = result.keep
        lanes = jnp.where(keep, jnp.arange(len(keep)), jnp.argmax(keep))
        sound, before = jax.tree.map(lambda x: x[..., lanes], (paths, before))
        fits = blocks * sum(leaf.size for leaf in jax.tree.leaves(before)) <= _KEPT_VALUES
        # A path is not quite the same under differentiation if a bridge splits its steps.
        fits &= not (job.process.most_stops or job.process.most_switches)
        moving = jax.tree.map(lambda each: not isinstance(each, SymbolicZero), tangents[0])
        varied, fixed = eqx.partition(arrays, moving)

        @recomputed
        def again(varied: Job) -> Block:
            # With no sound path at all, the whole gradient is dropped.
            varied = select(keep.any(), varied, jax.lax.stop_gradient(varied))
            job = eqx.combine(varied, fixed, rest)
            start = start_of(job, sound)
            followed = follow(job, start, sound)
            followed = jax.tree.map(_known_as, followed, before) if fits else followed
            block = _summarise(job, finished(job, start, followed), keep, keep)
            # A summary that jumps must refuse its gradient, also where that is zero along a path.
            link = jnp.where(False, sum(each.sum() for each in jax.tree.leaves(varied)), 0)
            return jax.tree.map(lambda x: x + link if eqx.is_inexact_array(x) else x, block)

        return result, jax.jvp(again, (varied,), (eqx.filter(tangents[0], moving),))[1]

    block = jax.custom_jvp(lambda *given: first_pass(*given)[0])
    block.defjvp(with_derivative, symbolic_zeros=True)
    return block(arrays, paths, wanted)


def _known_as(value: Array, known: Array) -> Array:
    """`known`, with the derivative of `value`, which then need not be computed."""
    known = jax.lax.stop_gradient(known)
    return known + only_derivative(value) if eqx.is_inexact_array(value) else known


def _empty_block(job: Job, like: Block) -> Block:
    """A block of the shapes in `like` with no path in it, for starts past the last path."""
    saved, outcomes = jax.tree.map(
        lambda x: jnp.full(x.shape, jnp.nan), (like.saved, like.outcomes)
    )
    nobody = jnp.zeros(job.lanes, bool)
    # Two paths, one antithetic pair, are enough to give the tally its shapes.
    pair = Run(
        saved=saved[..., :2],
        scores=None,
        outcomes=jax.tree.map(lambda x: x[..., :2], outcomes),
        lowest=jnp.zeros(2),
        alarms=dict.fromkeys(like.tally.alarms, nobody[:2]),
    )
    return Block(_tally(job, pair, nobody[:2], nobody[:2]), saved, outcomes, nobody)


@jit_loop
def first_columns(job: Job) -> Float[Array, "columns pilot"]:
    """The columns of the pilot paths, as `run_wave` gives them, without the rest of its work."""
    run = integrate(job, jnp.arange(min(PILOT_PATHS, job.lanes), dtype=jnp.int32))
    return _masked(run.saved, run.finite).reshape(-1, len(run.finite))


class _Running(NamedTuple):
    total: Tally
    histogram: Array | None
    pilot: Float[Array, "columns pilot"]


@jit_loop
def run_wave(job: Job, first: Array, stop: Array, blocks: int) -> tuple[Tally, PerPath, Array]:
    """Up to `blocks` blocks on each device, for the paths from `first` up to `stop`.

    The third result is the columns of the first few paths, from which histograms are laid out.
    """
    lanes = jnp.arange(job.lanes, dtype=jnp.int32)

    def on_device(shared: tuple[Job, Array], starts: Array) -> tuple[tuple[Tally, Array], PerPath]:
        job, stop = shared

        # The trace for its shapes then serves the loop too.
        @jax.jit
        def compute(start: Array) -> Block:
            return block_of(job, start + lanes, start + lanes < stop, blocks)

        empty = _empty_block(job, jax.eval_shape(compute, starts[0]))

        def add(running: _Running, start: Array) -> tuple[_Running, PerPath]:
            total, histogram, pilot = running
            block = jax.lax.cond(start < stop, compute, lambda _: empty, start)
            columns = _masked(block.saved, block.keep).reshape(-1, job.lanes)
            if job.binning is not None and histogram is not None:
                known = jax.lax.stop_gradient((block.saved, columns[:, :PILOT_PATHS]))
                histogram = job.binning.add(histogram, known[0], block.keep)
                pilot = jnp.where(start == 0, known[1], pilot)
            each = PerPath(
                outcomes=block.outcomes if job.keep_outcomes else {},
                columns=columns if job.keep_columns else None,
            )
            return _Running(total.merge(block.tally), histogram, pilot), each

        binned = job.binning is not None
        width = len(empty.tally.columns.single.centre)
        nothing = _Running(
            total=empty.tally,
            histogram=jnp.zeros(width * BINS, jnp.int32) if binned else None,
            pilot=jnp.zeros((width, min(PILOT_PATHS, job.lanes) if binned else 0)),
        )
        end, each = jax.lax.scan(add, nothing, starts)
        total = dataclasses.replace(end.total, histogram=end.histogram)
        return jax.tree.map(lambda x: x[None], (total, end.pilot)), each

    # The devices take the blocks in turn, so that each has as many that lie beyond the last path.
    numbers = np.arange(blocks * len(devices()), dtype=np.int32).reshape(blocks, -1).T.ravel()
    (totals, pilots), each = spread(
        on_device, (job, stop), first + job.lanes * jnp.asarray(numbers)
    )

    def in_order(x: Array) -> Array:
        x = jnp.swapaxes(x.reshape(-1, blocks, *x.shape[1:]), 0, 1).reshape(x.shape)
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

    each = jax.tree.map(in_order, each)
    return totals.merge_rows(), each, pilots[0]
