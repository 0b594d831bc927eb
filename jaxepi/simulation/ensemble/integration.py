"""The paths of an ensemble, from their start to their saved states and outcomes."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.labels import Labels
from jaxepi.models.layout import SCORE, Role
from jaxepi.models.stage_names import stage_sums, whole_names
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, is_traced, no_derivative
from jaxepi.numerics.kernels.mapping import over_paths
from jaxepi.numerics.loops import recomputed
from jaxepi.simulation.diagnostics.dormant import refusing_dormant
from jaxepi.simulation.engine.alarms import raised
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.past import set_aside, stored_components
from jaxepi.simulation.engine.paths import Path, start_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.engine.underway import Underway
from jaxepi.simulation.random.brownian import Number
from jaxepi.simulation.random.draws import Draws, Paths
from jaxepi.simulation.schemes.diffusion import ADDED

from .crossings import AbstractBridged, summary_at_start
from .outcomes import AbstractOutcome
from .quantiles import Binning
from .sums import Sums

Chosen = Bool[Array, " paths"]
CAME_DOWN = "came down to zero"


class Job(eqx.Module):
    """Everything that the blocks of one ensemble share.

    Attributes:
        unfilled: the compartments that start empty under demographic noise. That they dip below
            zero at once does not mean that a count has come down to it.
        sums: what is saved of each vector, if the groups have axes.
        resume: the paths from which these go on, if they do not begin at the origin.
    """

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
    unfilled: tuple[str, ...] | None = eqx.field(default=None, static=True)
    sums: Sums | None = eqx.field(default=None, static=True)
    resume: Underway | None = None

    @property
    def elapsed(self) -> Float[Array, " times"]:
        """The saved times, counted from the origin."""
        return self.times - (self.times[0] if self.resume is None else self.resume.origin)

    @property
    def watched(self) -> Dynamics:
        """The dynamics as the outcomes see them, whose origin is where the watch begins."""
        dynamics = self.process.dynamics
        return (
            dynamics if self.resume is None else dynamics.at(dynamics.origin + self.grid.start[0])
        )

    @property
    def width(self) -> int:
        """How many entries are saved for each reported name."""
        return self.sums.width if self.sums else self.process.dynamics.groups

    @property
    def columns(self) -> int:
        """How many numbers are saved of a path."""
        return len(self.times) * len(self.process.dynamics.reported) * self.width

    @property
    def finest(self) -> slice:
        """Where among those entries the groups lie, or else the axes that are kept."""
        return self.sums.places()[self.sums.kept] if self.sums else slice(None)

    @property
    def labels(self) -> Labels:
        labels = self.process.dynamics.labels
        return Labels(labels.names, self.sums.axes.only(*self.sums.kept)) if self.sums else labels

    def corrections(self) -> tuple[str, ...]:
        """The ways in which it computes other numbers than earlier versions did for its inputs."""
        bridged = any(isinstance(each, AbstractBridged) for each in self.outcomes.values())
        stored = bool(stored_components(self.process.dynamics))
        ways = {
            "looks between steps": bridged,
            "stores the past": stored,
            "stops for conditions": self.process.waiting is not None,
        }
        return tuple(way for way, taken in ways.items() if taken)

    def for_any_horizon(self) -> "Job":
        """The same job, whose program serves any numbers of steps, if it can do without those.

        A gradient needs them, and so does a GPU under XLA, which would wait at every step.
        """
        if is_traced(self) or is_accelerated():
            return self
        return dataclasses.replace(self, grid=dataclasses.replace(self.grid, most=None, even=False))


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
        """Which paths stayed finite. Only a clipped −∞ can recover, and `lowest` records that."""
        return jnp.isfinite(self.lowest) & jnp.isfinite(self.saved[-1]).all(axis=0)


class Followed(NamedTuple):
    """What the steps leave of a path.

    Attributes:
        y: its last state.
        lowest: its lowest value, before any clipping, and then that of the `unfilled`, if any.
        running: each outcome's summary.
        later: the reported states and the scores, at the saved times after the first.
    """

    y: State
    lowest: Array
    running: dict[str, PyTree]
    later: tuple[Array, Array | None]


_Seen = tuple[list[Array], dict[str, PyTree]]
"""The lowest values so far in each group, and each outcome's running summary."""


def integrate(job: Job, paths: Paths) -> Run:
    start = start_of(job, paths)
    return finished(job, start, follow(job, start, paths))


def start_of(job: Job, paths: Paths) -> State:
    dynamics = job.process.dynamics
    start = start_paths(job.process, job.draws, paths)
    if job.resume is not None:
        totals = {key: start[key] for key in dynamics.layout.only(Role.total).keys}
        start = job.resume.taken_up(dynamics, job.times[0], start, paths) | totals
    start = refusing_dormant(dynamics, job.elapsed[-1], start)
    if job.counts_added:
        start |= {ADDED: jnp.zeros((dynamics.groups, len(paths)))}
    return start


def _saved(job: Job, t: Scalar, y: State) -> tuple[Array, Array | None]:
    process = job.process
    shown = process.dynamics.report(t, process.kept(y))
    if job.sums is not None:
        counts = whole_names(process.dynamics.model.compartments)
        shown = {name: job.sums.saved(x, mean=name not in counts) for name, x in shown.items()}
    score = y[SCORE.key][0] if SCORE.key in y else None
    return jnp.stack([shown[name] for name in process.dynamics.reported]), score


def follow(job: Job, start: State, paths: Paths) -> Followed:
    """All the steps of these paths, which are on the last axis."""
    process = job.process
    dynamics = process.dynamics
    watched = job.watched
    prepared = eqx.filter_vmap(dynamics.prepare)(job.grid.step)

    def observe(t: Scalar, seen: _Seen, y: State) -> _Seen:
        lowest, running = list(seen[0]), seen[1]
        for name in dynamics.layout.nonnegative:
            at = int(name in (job.unfilled or ()))
            # `minimum` would take three operations, to pass on a NaN that the state keeps anyway.
            lowest[at] = jnp.where(y[name] < lowest[at], y[name], lowest[at])
        y = process.read(y)
        y = y | stage_sums(y)
        return jax.lax.stop_gradient(lowest), {
            name: outcome.update(running[name], watched, dynamics.origin + t, y)
            for name, outcome in job.outcomes.items()
        }

    shared: State = {}
    if job.draws.components is None and job.resume is None and stored_components(dynamics):
        # All the paths begin with the same stored past, so it need not be read for each.
        start = set_aside(dynamics, start)[0]
        shared = set_aside(dynamics, process.start(jnp.zeros(0)))[1]

    def to_the_end(y: State, number: Number) -> Followed:
        path = Path(process, observe=observe)
        variates = partial(job.draws.of_step, number)

        def advance(
            carry: tuple[State, _Seen], interval: tuple[Grid, list[PyTree]]
        ) -> tuple[tuple[State, _Seen], tuple[Array, Array | None]]:
            y, seen = path.advance(*carry, *interval, variates, len(paths))
            return (y, seen), _saved(job, interval[0].end, y)

        first = variates(jnp.int32(0))
        running = {name: summary_at_start(each, first) for name, each in job.outcomes.items()}
        blank = [jnp.zeros(dynamics.groups)] * (2 if job.unfilled else 1), running
        body = recomputed(advance) if len(job.grid.start) > 1 else advance
        (y, seen), later = jax.lax.scan(body, (y | shared, blank), (job.grid, prepared))
        lowest, running = observe(job.elapsed[-1], seen, y)
        y = set_aside(dynamics, y)[0]
        return Followed(y=y, lowest=jnp.stack(lowest).min(axis=1), running=running, later=later)

    if process.sde.random or process.scheme.whole:
        return over_paths(to_the_end, start, paths)
    # All the paths are alike.
    one = over_paths(to_the_end, jax.tree.map(lambda x: x[..., :1], start), paths[:1])
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], len(paths))), one)


def finished(job: Job, start: State, followed: Followed) -> Run:
    """The saved states and the outcomes of paths that have been followed to their end."""
    process = job.process
    dynamics = process.dynamics
    y = followed.y

    def outcomes_of(y: State, running: dict[str, PyTree], path: Array) -> dict[str, Array]:
        named = dict(zip(dynamics.reported, jnp.moveaxis(path[..., job.finest], 1, 0), strict=True))

        def value(name: str, outcome: AbstractOutcome) -> Array:
            found = outcome.finish(running[name], job.times, named)
            if outcome.smooth or not process.scheme.whole:
                return found
            # Its whole gradient is then in the score, unless its own definition moves.
            deciders = outcome.deciders(dynamics, job.times[-1], y)
            return jax.lax.stop_gradient(found) + no_derivative(deciders)

        return {name: value(name, each) for name, each in job.outcomes.items()}

    first = jax.vmap(partial(_saved, job, job.grid.start[0]), -1, -1)(start)
    path, scores = jax.tree.map(
        lambda one, rest: jnp.concatenate([one[None], rest]), first, followed.later
    )
    outcomes = jax.vmap(outcomes_of, -1, -1)(y, followed.running, path)
    if job.counts_added:
        last = jax.tree.map(jnp.subtract, process.kept(y), y)
        added = sum((last[name] for name in dynamics.layout.nonnegative), y[ADDED])
        outcomes[ADDED] = jax.lax.stop_gradient(added.sum(axis=0))
    columns = path.reshape(len(path), -1, path.shape[-1])
    alarms = raised(dynamics, y) | ({CAME_DOWN: followed.lowest[0] < 0} if job.unfilled else {})
    return Run(columns, scores, outcomes, followed.lowest.min(axis=0), alarms)
