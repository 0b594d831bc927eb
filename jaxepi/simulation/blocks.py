"""Running blocks of paths on every device, and keeping only what the summaries need."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..models.flows import State
from ..models.layout import SCORE
from ..numerics.accelerator import map_few
from ..numerics.arrays import Scalar, no_derivative, select
from ..numerics.compiling import jit_loop
from ..numerics.lanes import vmap_last
from .alarms import raised
from .devices import devices, spread
from .draws import Draws, Paths
from .grid import Grid
from .outcomes import AbstractOutcome, first_summary
from .paths import PathBlock, repeated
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


def integrate(job: Job, paths: Paths, *, backward: bool = False) -> Run:
    process = job.process
    dynamics = process.dynamics
    block = PathBlock(process, paths, backward=backward)

    def observe(t: Scalar, seen: _Seen, y: State) -> _Seen:
        lowest, running = seen
        for name in dynamics.layout.nonnegative:
            lowest = jnp.minimum(lowest, y[name])
        y = process.read(y)
        return lowest, {
            name: outcome.update(running[name], dynamics, dynamics.origin + t, y)
            for name, outcome in job.outcomes.items()
        }

    def saved(t: Scalar, y: State) -> tuple[Array, Array | None]:
        shown = vmap_last(lambda y: dynamics.report(t, process.kept(y)))(y)
        score = y[SCORE.key][0] if SCORE.key in y else None
        return jnp.stack([shown[name] for name in dynamics.reported]), score

    def advance(
        carry: tuple[State, _Seen], interval: Grid
    ) -> tuple[tuple[State, _Seen], tuple[Array, Array | None]]:
        y, seen = block.advance(carry[0], interval, job.draws, carry[1], observe)
        return (y, seen), saved(interval.end, y)

    def finish(y: State, seen: _Seen, path: Array) -> tuple[Array, dict[str, Array]]:
        lowest, running = observe(job.times[-1] - job.times[0], seen, y)
        named = dict(zip(dynamics.reported, jnp.moveaxis(path, 1, 0), strict=True))

        def value(name: str, outcome: AbstractOutcome) -> Array:
            found = outcome.finish(running[name], job.times, named)
            if outcome.smooth or not process.scheme.whole:
                return found
            # Its whole gradient is then in the score, unless its own definition moves.
            deciders = outcome.deciders(dynamics, job.times[-1], y)
            return jax.lax.stop_gradient(found) + no_derivative(deciders)

        return lowest.min(), {name: value(name, each) for name, each in job.outcomes.items()}

    start = block.start(job.draws)
    if job.counts_added:
        start |= {ADDED: jnp.zeros((dynamics.groups, len(paths)))}
    blank = (
        jnp.zeros(dynamics.groups),
        {name: first_summary(each) for name, each in job.outcomes.items()},
    )
    body = jax.checkpoint(advance) if len(job.grid.start) > 1 else advance  # pyright: ignore[reportPrivateImportUsage]
    (y, seen), later = jax.lax.scan(body, (start, repeated(blank, len(paths))), job.grid)
    path, scores = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        saved(job.grid.start[0], start),
        later,
    )
    lowest, outcomes = jax.vmap(finish, -1, -1)(y, seen, path)
    if job.counts_added:
        last = jax.tree.map(jnp.subtract, process.kept(y), y)
        added = sum((last[name] for name in dynamics.layout.nonnegative), y[ADDED])
        outcomes[ADDED] = jax.lax.stop_gradient(added.sum(axis=0))
    columns = path.reshape(len(path), -1, len(paths))
    return Run(columns, scores, outcomes, lowest, raised(dynamics, y))


def _summarise(job: Job, paths: Paths, wanted: Chosen, *, again: bool = False) -> Block:
    """When a block is run `again`, for its gradient, the wanted paths are known to stay finite."""
    run = integrate(job, paths, backward=again)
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
    """`_summarise`, with a gradient that diverged paths cannot spoil.

    Zero times infinity is NaN, so masking them is not enough. The backward pass draws the block
    again with a sound path in their place. That also makes each block a checkpoint.
    """
    arrays, rest = eqx.partition(job, eqx.is_array)

    @jax.custom_vjp
    def block(arrays: Job, paths: Paths, wanted: Chosen) -> Block:
        return _summarise(eqx.combine(arrays, rest), paths, wanted)

    def forward(
        arrays: Job, paths: Paths, wanted: Chosen
    ) -> tuple[Block, tuple[Job, Paths, Chosen]]:
        result = _summarise(eqx.combine(arrays, rest), paths, wanted)
        return result, (arrays, paths, result.keep)

    def backward(kept: tuple[Job, Paths, Chosen], cotangent: Block) -> tuple[Job, None, None]:
        arrays, paths, keep = kept
        sound = jnp.where(keep, paths, paths[jnp.argmax(keep)])

        def again(varied: Job) -> Block:
            return _summarise(eqx.combine(varied, arrays, rest), sound, keep, again=True)

        _, pull = jax.vjp(again, eqx.filter(arrays, eqx.is_inexact_array))
        (gradient,) = pull(cotangent)
        return select(keep.any(), gradient, jax.tree.map(jnp.zeros_like, gradient)), None, None

    block.defvjp(forward, backward)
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
