"""The result of an ensemble, from what its blocks kept."""

import dataclasses
from functools import partial

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.axes import Axes
from jaxepi.models.flows import State
from jaxepi.models.labels import Labels
from jaxepi.models.layout import SCORE
from jaxepi.numerics.arrays import Tree, derivative_of, no_derivative, safe_sqrt
from jaxepi.numerics.programs.compiling import jit_loop, jit_summary
from jaxepi.presenting import Drawn
from jaxepi.simulation.diagnostics.outcome_jumps import may_jump, warning_of_jump
from jaxepi.simulation.diagnostics.step_checks import warn_below_zero
from jaxepi.simulation.engine import alarms
from jaxepi.simulation.engine.paths import Path, start_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.schemes.diffusion import ADDED

from .blocks import PerPath
from .integration import CAME_DOWN, Job
from .outcomes import Outcome
from .quantiles import exact_quantiles, with_neighbours
from .sums import Remaining
from .tally import Tally

_FEW_CARRIERS = 5


class Ensemble(Drawn, eqx.Module):
    """Summaries of the paths that stayed finite. A state's arrays are times × groups.

    A state holds the compartments, and then any drivers.

    The errors are standard errors from sampling, but for `step_error`.

    Attributes:
        times: the saved times.
        mean: compartment → times × groups.
        sd: over the paths.
        quantiles: level → state.
        mean_error: the error of `mean`.
        sd_error: the error of `sd`.
        quantile_error: the error of `quantiles`.
        quantile_bound: how far each quantile can lie from the exact one of these paths. It is
            zero unless the ensemble was too large to store and a histogram was used.
        carriers: the effective number of paths that carry each variance, (Σd²)²/Σd⁴. Where it
            is small, neither the sd nor the errors can be trusted.
        outcomes: by name.
        paths: arrays of paths × times × groups if they were asked for, with NaN for paths that
            diverged.
        count: the number of paths, diverged ones included.
        diverged: how many became infinite or NaN. They are left out at all times.
        went_negative: how many had a compartment below zero at some step, before any clipping.
        alarms: for each thing that can go wrong with an event, on how many paths it did.
        step_error: the estimated size of the step's bias in `mean`, unless that was skipped.
        added: how many individuals clipping made on a path, if it was asked for.
        labels: the model's order of compartments, and the names of its groups.
        sums: for groups with axes, what `sum` gives, by the axes that remain.
    """

    times: Float[Array, " times"]
    mean: State
    sd: State
    quantiles: dict[float, State]
    mean_error: State
    sd_error: State
    quantile_error: dict[float, State]
    quantile_bound: dict[float, State]
    carriers: State
    outcomes: dict[str, Outcome]
    paths: State | None
    count: int = eqx.field(static=True)
    diverged: Int[Array, ""]
    went_negative: Int[Array, ""]
    alarms: dict[str, Array] = eqx.field(default_factory=dict)
    step_error: State | None = None
    added: Outcome | None = None
    labels: Labels = eqx.field(default=Labels(), static=True, kw_only=True)
    sums: "dict[tuple[str, ...], Ensemble] | None" = eqx.field(default=None, kw_only=True)

    def sum(self, *axes: str) -> "Ensemble":
        """The ensemble of each path's sums over these axes, or over all of them.

        Its sds, quantiles and errors are those of the sums. A driver is averaged instead.
        """
        own = self.labels.groups
        if self.sums is None or not isinstance(own, Axes):
            raise InputError(
                "sums are kept only for groups with axes. Give the model jaxepi.Axes as its"
                " group_names, or pass keep_paths=True and add up the paths."
            )
        gone = own.only(*axes).names if axes else own.names
        if not gone:
            return self
        remaining = tuple(name for name in own.names if name not in gone)
        coarser = {key: x for key, x in self.sums.items() if set(key) < set(remaining)}
        found = dataclasses.replace(self.sums[remaining], outcomes=self.outcomes, sums=coarser)
        return Labels(self.labels.names, own.only(*remaining)).attached_to(found)


def coarser_places(job: Job) -> dict[Remaining, slice] | None:
    """Where each sum lies among a name's entries, but for the finest."""
    return job.sums and dict(list(job.sums.places().items())[1:])


def by_name(job: Job, columns: Array, place: slice | None = None) -> State:
    """Columns as a state, whose arrays are times × groups, or times × the entries at `place`."""
    names = job.process.dynamics.reported
    shaped = columns.reshape(*columns.shape[:-1], len(job.times), len(names), -1)
    return {name: shaped[..., index, place or job.finest] for index, name in enumerate(names)}


def summarise(
    job: Job, total: Tally, each: PerPath, count: int, levels: tuple[float, ...], keep_paths: bool
) -> Ensemble:
    """The ensemble of the first `count` paths."""
    exact = None
    if levels and job.binning is None:
        exact = _stored_quantiles(job, total, each.columns, count, levels)
    each = each if keep_paths else dataclasses.replace(each, columns=None)
    return _summarise(job, total, each, exact, count, levels, keep_paths)


def _paths_per_draw(job: Job) -> int:
    """The members of an antithetic pair are dependent, so a pair is counted as one path."""
    return 2 if job.draws.antithetic else 1


def _wanted_levels(job: Job, total: Tally, levels: tuple[float, ...]) -> Array:
    return with_neighbours(levels, total.columns.single.count // _paths_per_draw(job)).ravel()


@jit_loop
def _stored_quantiles(
    job: Job, total: Tally, columns: Array | None, count: int, levels: tuple[float, ...]
) -> Array:
    """This is compiled apart, since sorting is the one part that repays being optimised."""
    values = _without_chances(jnp.asarray(columns)[..., :count], job)
    return exact_quantiles(values, total.columns.single.count, _wanted_levels(job, total, levels))


@jit_summary
def _summarise(
    job: Job,
    total: Tally,
    each: PerPath,
    exact: Array | None,
    count: int,
    levels: tuple[float, ...],
    keep_paths: bool,
) -> Ensemble:
    moments = total.columns.single
    each = _without_chances(jax.tree.map(lambda x: x[..., :count], each), job)

    quantiles = errors = bounds = ()
    if levels:
        if job.binning is None:
            found = jnp.asarray(exact)
            bounds = jnp.zeros_like(found)
        else:
            wanted = _wanted_levels(job, total, levels)
            counts = jnp.asarray(total.histogram).reshape(len(moments.centre), -1)
            found, bounds = job.binning.quantiles(counts, wanted, moments.lowest, moments.highest)
            found = _no_gradient(found, moments.centre, "Pass keep_paths=True for exact quantiles.")
        quantiles, below, above = jnp.split(found, 3)
        errors = jax.lax.stop_gradient(above - below) / 2
        bounds = bounds[: len(levels)]

    def at(place: slice) -> Ensemble:
        state = partial(by_name, job, place=place)

        def by_level(rows: Array | tuple[()]) -> dict[float, State]:
            return {level: state(row) for level, row in zip(levels, rows, strict=True)}

        return Ensemble(
            times=job.times,
            mean=state(moments.mean),
            sd=state(moments.sd),
            quantiles=by_level(quantiles),
            mean_error=state(total.columns.mean_error),
            sd_error=state(moments.sd_error * _paths_per_draw(job) ** 0.5),
            quantile_error=by_level(errors),
            quantile_bound=by_level(bounds),
            carriers=state(moments.carriers),
            outcomes={},
            paths=state(jnp.asarray(each.columns).T) if keep_paths else None,
            count=count,
            diverged=count - moments.count,
            went_negative=total.negative,
        )

    places = coarser_places(job)
    return dataclasses.replace(
        at(job.finest),
        outcomes={
            name: _outcome(job, name, total, each.outcomes.get(name)) for name in job.outcomes
        },
        alarms=total.alarms,
        added=total.outcomes[ADDED].as_outcome() if job.counts_added else None,
        sums=places and {key: at(place) for key, place in places.items()},
    )


def _without_chances(values: Tree, job: Job) -> Tree:
    """Values by path, which refuse a gradient in anything that the chance of a jump depends on.

    Only a mean can carry that gradient.
    """
    if SCORE not in job.process.dynamics.layout.slots:
        return values
    if job.process.scheme.whole:
        where = "under whole counts"
        chances = no_derivative(job.process)
    else:
        where = "in the rate of a switch or of a random event"
        chances = _score_of_one_path(job)
    message = (
        f"Single paths and quantiles have no gradient {where}. "
        "Means and sds have one: use an outcome."
    )
    nothing = eqxi.nondifferentiable_backward(no_derivative(chances), msg=message)
    return jax.tree.map(lambda value: value + nothing, values)


def _score_of_one_path(job: Job) -> Array:
    """A score that shows what the chances depend on. Its value is never used, or computed."""
    process = job.process
    interval = jax.tree.map(lambda x: x[0], job.grid)
    prepared = process.dynamics.prepare(interval.step)
    variates = partial(job.draws.of_step, jnp.int32(0))

    def advance(y: State, _: None) -> tuple[State, None]:
        return Path(process).advance(y, None, interval, prepared, variates, paths=1)

    start = start_paths(process, job.draws, jnp.zeros(1, jnp.int32))
    y, _ = jax.lax.scan(advance, jax.tree.map(lambda x: x[..., 0], start), length=2)
    return y[SCORE.key].sum()


def _no_gradient(value: Array, tracked: Array, remedy: str) -> Array:
    """`value`, whose gradient would be a silent zero. It raises, or in forward mode it is NaN."""
    linked = value + no_derivative(tracked)
    message = f"This summary is piecewise constant along a path, so it has no gradient. {remedy}"
    return eqxi.nondifferentiable_backward(linked, msg=message)


def _outcome(job: Job, name: str, total: Tally, values: Array | None) -> Outcome:
    kind = job.outcomes[name]
    sample = total.outcomes[name]
    finite = total.columns.single
    error = sample.mean_error
    count = sample.single.count
    sd = sample.single.sd
    if kind.event:
        # The half-width of Wilson's interval at one standard error.
        n = count.astype(float)
        error = jnp.sqrt(error**2 * (n - 1) / n + 1 / (4 * n * n)) / (1 + 1 / n)
        # Values of 0 and 1 have an sd that follows from their mean, and so does its derivative.
        chance = sample.single.mean
        by_mean = safe_sqrt(chance * (1 - chance) * n / jnp.maximum(n - 1, 1))
        sd = jax.lax.stop_gradient(sd) + derivative_of(by_mean)
    parts = (
        sample.single.mean,
        sd,
        None if values is None else jnp.moveaxis(values, -1, 0),
    )
    if not (kind.smooth or job.process.scheme.whole):
        remedy = f"In place of '{name}', use a smooth function of the path, or whole counts."
        parts = jax.tree.map(lambda part: _no_gradient(part, finite.centre, remedy), parts)
    elif not job.process.scheme.whole and may_jump(kind, job.process.dynamics, job.times):
        parts = jax.tree.map(partial(warning_of_jump, name), parts)
    censored = finite.count - count if kind.censorable else None
    return Outcome(parts[0], error, parts[1], count, parts[2], censored=censored)


def warn_of_losses(process: Process, ensemble: Ensemble) -> None:
    """Say so if paths were lost, or if a few of them carry a variance."""
    lost = int(ensemble.diverged)
    if lost:
        warn_accuracy(
            f"{lost:,} of {ensemble.count:,} paths diverged and are left out of every summary. "
            "A shorter step may keep them."
        )
    for name, outcome in ensemble.outcomes.items():
        missing = ensemble.count - int(outcome.count) - lost
        if missing > 0 and outcome.censored is not None:
            warn_accuracy(
                f"{missing:,} of {ensemble.count:,} paths last to the end, and are censored. The "
                f"mean of '{name}' is over the others, so it is too low. Lengthen the run."
            )
        elif missing > 0:
            warn_accuracy(f"The outcome '{name}' is NaN on {missing:,} paths, which it leaves out.")
    # That a few paths still have a case or two is no heavy tail.
    least_sd = 1 if process.scheme.whole else -1
    thin = [
        name
        for name, value in ensemble.carriers.items()
        if np.any((value < _FEW_CARRIERS) & (ensemble.sd[name] > least_sd))
    ]
    if thin and ensemble.count - lost >= 100:
        warn_accuracy(
            f"A few paths carry most of the variance of {', '.join(thin)} at some times. The mean, "
            "the sd and their errors are unreliable there: use the quantiles."
        )


def warn_of_paths(process: Process, ensemble: Ensemble) -> None:
    """Report alarms, and paths below zero. A sweep is judged by its worst point."""
    shares = {key: np.asarray(count) / ensemble.count for key, count in ensemble.alarms.items()}
    warn_of_shares(process, shares, np.asarray(ensemble.went_negative) / ensemble.count)


def warn_of_shares(process: Process, shares: dict[str, np.ndarray], negative: np.ndarray) -> None:
    """The same, from the `shares` of paths that raised each alarm and that went `negative`."""
    alarms.report(process.dynamics, shares)
    warn_below_zero(process, negative, shares.get(CAME_DOWN, negative))
