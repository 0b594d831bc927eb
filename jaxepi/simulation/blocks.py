"""Running blocks of paths on every device, and keeping only what the summaries need."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from ..models.flows import State
from ..models.layout import SCORE
from ..numerics.accelerator import map_few
from ..numerics.arrays import Scalar, no_derivative, select
from ..numerics.compiling import jit_loop
from ..numerics.kernels.mapping import over_paths
from .alarms import raised
from .brownian import Number
from .devices import devices, spread
from .draws import Draws, Paths
from .grid import Grid
from .outcomes import AbstractOutcome, first_summary
from .paths import Path, start_paths
from .process import Process
from .quantiles import BINS, Binning
from .schemes.diffusion import ADDED
from .tally import Sample, Tally

PILOT_PATHS = 256

Chosen = Bool[Array, " paths"]


class Job(eqx.Module):
    """Everything that the blocks of one ensemble share."""

    process: Process
    draws: Draws
    grid: Grid
    times: Float[Array, " times"]
    outcomes: dict[str, AbstractOutcome]
    lanes: int = eqx.field(static=True)
    counts_added: bool = eqx.field(static=True)
    binning: Binning | None = None
    keep_columns: bool = eqx.field(default=False, static=True)
    keep_outcomes: bool = eqx.field(default=False, static=True)


class PerPath(eqx.Module):
    """What is kept of each path, on the last axis. Diverged paths hold NaN."""

    outcomes: dict[str, Array]
    columns: Array | None


class Block(eqx.Module):
    tally: Tally
    saved: Float[Array, "times entries paths"]
    outcomes: dict[str, Array]
    keep: Chosen


class Run(NamedTuple):
    """A block's paths.

    Attributes:
        scores: at the saved times, if anything jumps at random.
        outcomes: with what clipping has added among them, if the job counts that.
        lowest: each path's lowest value, before any clipping.
    """

    saved: Float[Array, "times entries paths"]
    scores: Float[Array, "times paths"] | None
    outcomes: dict[str, Array]
    lowest: Float[Array, " paths"]
    alarms: dict[str, Array]

    @property
    def finite(self) -> Chosen:
        """A state that is not finite stays so, unless it is −∞ and clipped, as `lowest` records."""
        return jnp.isfinite(self.lowest) & jnp.isfinite(self.saved[-1]).all(axis=0)


_Seen = tuple[Array, dict[str, PyTree]]
"""The lowest value so far in each group, and each outcome's running summary."""


def integrate(job: Job, paths: Paths) -> Run:
    process = job.process
    dynamics = process.dynamics
    duration = job.times[-1] - job.times[0]

    def observe(t: Scalar, seen: _Seen, y: State) -> _Seen:
        lowest, running = seen
        for name in dynamics.layout.nonnegative:
            # `minimum` would take three operations, to pass on a NaN that the state keeps anyway.
            lowest = jnp.where(y[name] < lowest, y[name], lowest)
        y = process.read(y)
        return lowest, {
            name: outcome.update(running[name], dynamics, dynamics.origin + t, y)
            for name, outcome in job.outcomes.items()
        }

    def saved(t: Scalar, y: State) -> tuple[Array, Array | None]:
        shown = dynamics.report(t, process.kept(y))
        score = y[SCORE.key][0] if SCORE.key in y else None
        return jnp.stack([shown[name] for name in dynamics.reported]), score

    prepared = eqx.filter_vmap(dynamics.prepare)(job.grid.step)

    def follow(y: State, number: Number) -> tuple[State, _Seen, tuple[Array, Array | None]]:
        """One path to its end, what was seen of it, and what was saved after the start."""
        path = Path(process, observe=observe)
        variates = partial(job.draws.of_step, number)

        def advance(
            carry: tuple[State, _Seen], interval: tuple[Grid, list[PyTree]]
        ) -> tuple[tuple[State, _Seen], tuple[Array, Array | None]]:
            y, seen = path.advance(*carry, *interval, variates, len(paths))
            return (y, seen), saved(interval[0].end, y)

        running = {name: first_summary(each) for name, each in job.outcomes.items()}
        blank = jnp.zeros(dynamics.groups), running
        body = jax.checkpoint(advance) if len(job.grid.start) > 1 else advance  # pyright: ignore[reportPrivateImportUsage]
        (y, seen), later = jax.lax.scan(body, (y, blank), (job.grid, prepared))
        lowest, running = observe(duration, seen, y)
        return y, (lowest.min(), running), later

    def finish(y: State, running: dict[str, PyTree], path: Array) -> dict[str, Array]:
        named = dict(zip(dynamics.reported, jnp.moveaxis(path, 1, 0), strict=True))

        def value(name: str, outcome: AbstractOutcome) -> Array:
            found = outcome.finish(running[name], job.times, named)
            if outcome.smooth or not process.scheme.whole:
                return found
            # Its whole gradient is then in the score, unless its own definition moves.
            deciders = outcome.deciders(dynamics, job.times[-1], y)
            return jax.lax.stop_gradient(found) + no_derivative(deciders)

        return {name: value(name, each) for name, each in job.outcomes.items()}

    start = start_paths(process, job.draws, paths)
    if job.counts_added:
        start |= {ADDED: jnp.zeros((dynamics.groups, len(paths)))}
    y, (lowest, running), later = over_paths(follow, start, paths)
    first = jax.vmap(partial(saved, job.grid.start[0]), -1, -1)(start)
    path, scores = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)
    outcomes = jax.vmap(finish, -1, -1)(y, running, path)
    if job.counts_added:
        last = jax.tree.map(jnp.subtract, process.kept(y), y)
        added = sum((last[name] for name in dynamics.layout.nonnegative), y[ADDED])
        outcomes[ADDED] = jax.lax.stop_gradient(added.sum(axis=0))
    columns = path.reshape(len(path), -1, len(paths))
    return Run(columns, scores, outcomes, lowest, raised(dynamics, y))


def _summarise(job: Job, paths: Paths, wanted: Chosen, *, again: bool = False) -> Block:
    """When a block is run `again`, for its gradient, the wanted paths are known to stay finite."""
    run = integrate(job, paths)
    keep = wanted if again else wanted & run.finite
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


def _block(job: Job, paths: Paths, wanted: Chosen) -> Block:
    """`_summarise`, with a derivative that diverged paths cannot spoil.

    Zero times infinity is NaN, so masking them is not enough. For its derivative the block is drawn
    again, with a sound path in their place. That also makes each block a checkpoint.
    """
    arrays, rest = eqx.partition(job, eqx.is_array)

    @jax.custom_jvp
    def block(arrays: Job, paths: Paths, wanted: Chosen) -> Block:
        return _summarise(eqx.combine(arrays, rest), paths, wanted)

    def with_derivative(
        primals: tuple[Job, Paths, Chosen], tangents: PyTree
    ) -> tuple[Block, Block]:
        arrays, paths, _ = primals
        result = block(*primals)
        keep = result.keep
        sound = jnp.where(keep, paths, paths[jnp.argmax(keep)])
        moving = jax.tree.map(lambda each: not isinstance(each, SymbolicZero), tangents[0])
        varied, fixed = eqx.partition(arrays, moving)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def again(varied: Job) -> Block:
            # With no sound path at all, the whole gradient is dropped.
            varied = select(keep.any(), varied, jax.lax.stop_gradient(varied))
            return _summarise(eqx.combine(varied, fixed, rest), sound, keep, again=True)

        return result, jax.jvp(again, (varied,), (eqx.filter(tangents[0], moving),))[1]

    block.defjvp(with_derivative, symbolic_zeros=True)
    return block(arrays, paths, wanted)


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

        def compute(start: Array) -> Block:
            return _block(job, start + lanes, start + lanes < stop)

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

    starts = first + job.lanes * jnp.arange(blocks * len(devices()), dtype=jnp.int32)
    (totals, pilots), each = spread(on_device, (job, stop), starts)
    each = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), each)
    return totals.merge_rows(), each, pilots[0]
