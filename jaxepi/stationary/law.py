"""Running paths for as long as the stationary law needs."""

import dataclasses
from collections.abc import Sequence

import diffrax
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.status import Status
from jaxepi.models.structure.exits import fastest_exit
from jaxepi.models.structure.periodicity import period_of, repeats, with_period
from jaxepi.numerics.arrays import is_traced, require_positive
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.simulation.schemes.choice import scheme_for

from .averages import BINS, QUARTERS, Statistics
from .conditioned import ConditionedRun, can_die_out
from .errors import measure_step_bias, relative_sampling_error, whole_error
from .result import StationaryLaw
from .runs import Run, Sampling, Simulation

_SAMPLING_SHARE = 0.5
"""The share of the tolerance left to sampling. The estimates of the biases are noisy too, and
with them the whole error is about twice that from sampling."""
_LENGTHENING = 4
"""Each horizon costs a compilation, so they are few and far apart."""
_FIRST_LIFETIMES = 100
"""Whole counts first run for this many of the shortest stays in a compartment."""
_BUDGET = 2e9
"""The default number of steps, summed over paths and entries: about half a minute of one core."""
_LEAST_BUDGET = 5e7
"""The least default budget, in steps summed over paths, lets a large model lengthen its run."""


def stationary_law(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    *,
    step: float | None = None,
    key: PRNGKeyArray,
    solver: str | diffrax.AbstractSolver = "euler",
    negative: str | None = None,
    quantiles: Sequence[float] = LEVELS,
    tolerance: float = 0.003,
    horizon: float | None = None,
    max_steps: float | None = None,
    start: float = 0.0,
    progress: Progress | None = None,
) -> StationaryLaw:
    """The law that the paths of `model` settle to, from time averages. Not for `jit` or `grad`.

    The horizon is lengthened until the paths no longer drift and each has seen the whole law.
    Paths are then added until the tolerance is met. A second run at twice the step measures the
    step's bias. Where paths die out, diverge or do not settle, the result's `status` says so.

    Under whole counts, where nothing brings infection back, it is the quasi-stationary law.

    Args:
        model: its rates must be constant in time, or have a period.
        initial: compartment → a number, or one per group. Those left out are empty.
        step: the longest step, as for `simulate`.
        key: for the paths.
        solver: as for `simulate`.
        negative: as for `simulate`.
        quantiles: the levels to report, strictly between 0 and 1.
        tolerance: the error wanted of each sd, as a share of it, and of each mean, as a share of
            the larger of it and the sd. The step's bias is reported, but not reduced.
        horizon: the first length of path to try. By default it is about 33,000 steps.
        max_steps: the budget, in steps summed over paths. The first run is made whatever it costs,
            and the second step adds half as much again. The default is 2 × 10⁹ divided by the
            size of the state, and at least 5 × 10⁷.
        start: the time at which the paths begin.
        progress: called with the share of the work that is thought to be done.

    Returns:
        The moments, quantiles and densities, or the reason why there are none.

    Example:
        ```python
        law = jaxepi.stationary_law(model, initial, step=0.2, key=key, tolerance=0.1)
        print(law.mean["I"], law.mean_error["I"]) if law.found else print(jaxepi.Status[law.status])
        ```
    """
    dynamics = Dynamics(*stated(model, initial, start))
    levels = tuple(float(level) for level in quantiles)
    if is_traced((dynamics, key)):
        raise InputError(
            "stationary_law chooses its horizon as it goes, so it cannot be traced. For a gradient,"
            " average over the paths of simulate."
        )
    _check(levels, step=step, tolerance=tolerance, horizon=horizon, max_steps=max_steps)
    period = long_run_period(dynamics)
    sde, scheme = scheme_for(dynamics, solver, negative)
    conditioned = scheme.whole and can_die_out(dynamics, period)
    if scheme.whole and (pace := float(fastest_exit(dynamics))) > 0:
        horizon = horizon or _FIRST_LIFETIMES / pace
        step = 1 / pace if scheme.is_exact and period is None else step
    if step is None:
        raise InputError("step is missing, and this solver needs it for this model. Give one.")
    simulation = Simulation(
        dynamics=dynamics,
        period=period,
        solver=solver,
        negative=negative,
        levels=levels,
        exact=scheme.is_exact,
    )
    if not (scheme.whole or sde.random):
        return _law(simulation, Status.not_random, step)
    kind = ConditionedRun if conditioned else Run
    sampling = Sampling.first(float(step), horizon, period, simulation.entries * kind.members)
    budget = max_steps or max(_BUDGET / simulation.entries, _LEAST_BUDGET)
    search_key, check_key = jax.random.split(key)
    run = _search(kind, simulation, sampling, search_key, tolerance, budget, progress)
    status = run.status()
    # An event that fires without end also ends a path, and only its warning says so.
    if status == Status.found or (run.diverged and dynamics.alarms()):
        for message in run.warnings:
            warn_accuracy(message)
    if status != Status.found:
        return _law(simulation, status, sampling.step, run)
    step_bias = measure_step_bias(run, check_key, tolerance)
    if step_bias is None:
        return _law(simulation, Status.depends_on_step, sampling.step, run)
    _warn_of_shortfalls(run, tolerance)
    law = _law(simulation, status, sampling.step, run, step_bias)
    return _with_extinction(law, run) if isinstance(run, ConditionedRun) else law


def _with_extinction(law: StationaryLaw, run: ConditionedRun) -> StationaryLaw:
    """`law` with its extinction rate, whose error is at least that of one path dying out."""
    watched = run.count * run.members * (law.horizon - law.burn_in)
    return dataclasses.replace(
        law,
        conditioned=True,
        extinction_rate=abs(float(run.losses.mean)),
        extinction_rate_error=max(float(run.losses.error), 1 / watched),
    )


def long_run_period(dynamics: Dynamics) -> float | None:
    """The period of the rates, or `None` if they are constant. Anything else is refused."""
    if not dynamics.depends_on_time():
        return None
    period = period_of(with_period(dynamics))
    if period is None:
        raise InputError(
            "the rates depend on time without a period, so there is no stationary law. If they"
            " repeat, give the model's period. Otherwise hold them constant, and remove any event"
            " that happens only once."
        )
    once = dynamics.named(lambda each: each.timed and each.repeats_every() is None)
    if once or not jit(repeats)(dynamics, period):
        culprit = f"'{once[0]}'" if once else "some rate, curve or event"
        raise InputError(
            f"{culprit} does not repeat with the period {period:g}, so there is no stationary law."
            " Give a period that all of them share, or remove what happens only once."
        )
    return period


def _check(levels: tuple[float, ...], **positive: float | None) -> None:
    for name, value in positive.items():
        if value is not None:
            require_positive(name, value)
    if not all(0 < level < 1 for level in levels) or len(set(levels)) < len(levels):
        raise InputError(f"quantiles are {list(levels)}. Give distinct levels between 0 and 1.")


def _search(
    kind: type[Run],
    simulation: Simulation,
    sampling: Sampling,
    key: PRNGKeyArray,
    tolerance: float,
    budget: float,
    progress: Progress | None,
) -> Run:
    """The first run that is conclusive and accurate enough, or the last that the budget allows."""
    while True:
        key, run_key = jax.random.split(key)
        run = kind(simulation, sampling, run_key)
        cost_of_longer = _LENGTHENING * run.steps
        # More paths can reveal a drift that fewer hid, so the run is judged after each batch.
        while run.status() == Status.found and run.steps + run.batch_steps <= budget:
            excess = relative_sampling_error(run.averages) / (_SAMPLING_SHARE * tolerance)
            if excess <= 1:
                break
            if progress:
                progress(max(excess**-2, run.steps / budget) * 2 / 3)
            run.add_batch()
        budget -= run.steps
        if run.conclusive() or cost_of_longer > budget:
            return run
        sampling = sampling.lengthened(_LENGTHENING)


def _warn_of_shortfalls(run: Run, tolerance: float) -> None:
    averages = run.averages
    reached = relative_sampling_error(averages)
    if reached > tolerance:
        warn_accuracy(
            f"The budget ended with sampling errors of up to {100 * reached:.2g}%, above the"
            " tolerance. Raise max_steps. If an sd's error does not shrink, its tails are too"
            " heavy for moments: use the quantiles."
        )
    size = averages.landmarks.size
    vanished = ~averages.varies & (np.abs(averages.mean) <= averages.resolution) & (size > 0)
    names = [name for name, each in run.simulation.by_name(vanished).items() if each.any()]
    if names:
        warn_accuracy(f"{', '.join(names)} decayed to zero on every path, in some group or in all.")


def _law(
    simulation: Simulation,
    status: Status,
    step: float,
    run: Run | None = None,
    step_bias: Statistics | None = None,
) -> StationaryLaw:
    """The result of `run`. Its statistics are NaN unless it came as far as a `step_bias`."""
    if run is None or step_bias is None:
        shapes = (), (), (len(simulation.levels),), (BINS,)
        unknown = Statistics(*(np.full((*shape, simulation.entries), np.nan) for shape in shapes))
        estimate = error = step_bias = unknown
        centres = unknown.density
    else:
        estimate = run.averages.estimate()
        error = whole_error(run, step_bias)
        edges = run.averages.landmarks.edges.T
        centres = (edges[1:] + edges[:-1]) / 2
    by_name = simulation.by_name
    horizon = run.sampling.horizon if run else 0.0

    def by_level(rows: np.ndarray) -> dict[float, dict[str, np.ndarray]]:
        return dict(zip(simulation.levels, map(by_name, rows), strict=True))

    return StationaryLaw(
        labels=simulation.dynamics.labels,
        mean=by_name(estimate.mean),
        sd=by_name(estimate.sd),
        quantiles=by_level(estimate.quantiles),
        density=by_name(estimate.density),
        bin_centres=by_name(centres),
        mean_error=by_name(error.mean),
        sd_error=by_name(error.sd),
        quantile_error=by_level(error.quantiles),
        density_error=by_name(error.density),
        step_error=by_name(step_bias.mean),
        status=status,
        period=simulation.period,
        step=step,
        horizon=horizon,
        burn_in=horizon / QUARTERS,
        paths=run.count if run else 0,
        died_out=run.extinct if run else 0,
        diverged=run.diverged if run else 0,
    )
