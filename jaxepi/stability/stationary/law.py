"""Running paths for as long as the stationary law needs, and judging its errors."""

from collections.abc import Callable, Mapping, Sequence

import diffrax
import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from ...errors import InputError, warn_accuracy
from ...models.base import AbstractModel
from ...models.dynamics import Dynamics
from ...models.sde import SDE
from ...models.status import Status
from ...numerics.arrays import is_traced, require_positive
from ...numerics.loops import Progress
from ...simulation.ensemble import LEVELS
from .averages import BINS, QUARTERS, Statistics, TimeAverages, significant
from .result import Marginals, StationaryLaw
from .runs import Run, Sampling, Simulation

TOLERANCE = 0.003
_SAMPLING_SHARE = 0.5
"""The share of the tolerance left to sampling. The estimates of the biases are noisy too, and
with them the whole error is about twice that from sampling."""
_LENGTHENING = 4
"""Each horizon costs a compilation, so they are few and far apart."""
_BUDGET = 2e9
"""The default number of steps, summed over paths and entries: about half a minute of one core."""
_LEAST_BUDGET = 5e7
"""Steps summed over paths, which let even a large model lengthen its horizon."""
_CLIPPED_ORDER = 0.5
"""The weak order of a solver whose paths keep being clipped at zero."""


def stationary_law(
    model: AbstractModel,
    initial: Mapping[str, ArrayLike],
    *,
    step: float,
    key: PRNGKeyArray,
    solver: str | diffrax.AbstractSolver = "euler",
    negative: str | None = None,
    quantiles: Sequence[float] = LEVELS,
    tolerance: float = TOLERANCE,
    horizon: float | None = None,
    max_steps: float | None = None,
    start: float = 0.0,
    progress: Progress | None = None,
) -> StationaryLaw:
    """The law that the paths of `model` settle to, from time averages. Not for `jit` or `grad`.

    The horizon is lengthened until the paths no longer drift and each has seen the whole law.
    Paths are then added until the tolerance is met. A second run at twice the step measures the
    step's bias. Where paths die out, diverge or do not settle, the result's `status` says so.

    Args:
        model: its rates must be constant in time, or have a period.
        initial: compartment → a number, or one per group. Those left out are empty.
        step: the longest step.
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

    Example:
        ```python
        law = jaxepi.stationary_law(model, {"S": 90, "I": 10}, step=0.001, key=jax.random.key(0))
        print(law.mean["I"], law.mean_error["I"]) if law.found else print(jaxepi.Status[law.status])
        ```
    """
    dynamics = Dynamics(model, initial, start)
    levels = tuple(float(level) for level in quantiles)
    if is_traced((dynamics, key)):
        raise InputError(
            "stationary_law chooses its horizon as it goes, so it cannot be traced. For a gradient,"
            " average over the paths of simulate."
        )
    _check(levels, step=step, tolerance=tolerance, horizon=horizon, max_steps=max_steps)
    period = long_run_period(dynamics)
    simulation = Simulation(
        dynamics=dynamics,
        names=model.compartments,
        start=float(start),
        solver=solver,
        negative=negative,
        levels=levels,
    )
    if not SDE.of(dynamics).noise_size:
        return _no_law(simulation, Status.not_random, period, step, run=None)
    sampling = Sampling.first(float(step), horizon, period, simulation.entries)
    budget = max_steps or max(_BUDGET / simulation.entries, _LEAST_BUDGET)
    search_key, check_key = jax.random.split(key)
    run = _search(simulation, sampling, search_key, tolerance, budget, progress)
    status = run.status()
    if status == Status.found or run.diverged:
        for message in run.warnings:
            warn_accuracy(message)
    if status != Status.found:
        return _no_law(simulation, status, period, sampling.step, run)
    step_bias = _step_bias(run, check_key, tolerance)
    if step_bias is None:
        return _no_law(simulation, Status.depends_on_step, period, sampling.step, run)
    _warn_of_shortfalls(run, tolerance)
    return _law(run, step_bias, period)


def long_run_period(dynamics: Dynamics) -> float | None:
    """The period of the rates, or `None` if they are constant. Anything else is refused."""
    if dynamics.depends_on_time():
        raise InputError(
            "the rates depend on time without a period, so there is no stationary law. If they"
            " repeat, give the model's period. Otherwise hold them constant."
        )
    return None


def _check(levels: tuple[float, ...], **positive: float | None) -> None:
    for name, value in positive.items():
        if value is not None:
            require_positive(name, value)
    if not all(0 < level < 1 for level in levels) or len(set(levels)) < len(levels):
        raise InputError(f"quantiles are {list(levels)}. Give distinct levels between 0 and 1.")


def _relative(mean: np.ndarray, sd: np.ndarray, averages: TimeAverages) -> np.ndarray:
    """Errors of the means and of the sds, as the shares that the tolerance limits."""
    spread = np.where(averages.varies, averages.sd, np.inf)
    return np.array([mean / np.maximum(np.abs(averages.mean), spread), sd / spread])


def _relative_sampling_error(averages: TimeAverages) -> float:
    error = averages.sampling_error()
    return float(_relative(error.mean, error.sd, averages).max())


def _search(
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
        run = Run(simulation, sampling, run_key)
        cost_of_longer = _LENGTHENING * run.steps
        # More paths can reveal a drift that fewer hid, so the run is judged after each batch.
        while run.status() == Status.found and run.steps + run.batch * sampling.steps <= budget:
            excess = _relative_sampling_error(run.averages) / (_SAMPLING_SHARE * tolerance)
            if excess <= 1:
                break
            if progress:
                progress(max(excess**-2, run.steps / budget) * 2 / 3)
            run.add_batch()
        budget -= run.steps
        if run.conclusive() or cost_of_longer > budget:
            return run
        sampling = sampling.lengthened(_LENGTHENING)


def _step_bias(run: Run, key: PRNGKeyArray, tolerance: float) -> Statistics | None:
    """The size of the step's bias, from a run at twice the step or, if that fails, at half of it.

    A bias of c·hᵖ changes by (rᵖ − 1) times itself when the step h is multiplied by r.
    """
    for sampling in (run.sampling.coarser(), run.sampling.finer()):
        other = Run(run.simulation, sampling, key, run.averages.landmarks)
        while other.count * sampling.horizon < run.count * run.sampling.horizon:
            if other.diverged:
                break
            other.add_batch()
        if not other.diverged and not other.dies_out:
            break
    else:
        return None
    clipped = run.simulation.negative != "keep" and run.went_negative > run.count / 2
    change = abs((sampling.step / run.sampling.step) ** (_CLIPPED_ORDER if clipped else 1) - 1)
    gap = _combine(np.subtract, other.averages.estimate(), run.averages.estimate())
    noise = _combine(np.hypot, other.averages.sampling_error(), run.averages.sampling_error())
    bias = _combine(lambda each: np.abs(each) / change, gap)
    real = significant(np.array([gap.mean, gap.sd]), np.array([noise.mean, noise.sd]), other.count)
    worst = _relative(bias.mean, bias.sd, run.averages).max(where=real, initial=0)
    if worst > tolerance:
        warn_accuracy(
            f"The step biases the stationary law by about {100 * worst:.2g}%, which the errors"
            " include. Use a shorter step."
        )
    return bias


def _combine(function: Callable[..., np.ndarray], *parts: Statistics) -> Statistics:
    return Statistics(
        mean=function(*(part.mean for part in parts)),
        sd=function(*(part.sd for part in parts)),
        quantiles=function(*(part.quantiles for part in parts)),
        density=function(*(part.density for part in parts)),
    )


def _warn_of_shortfalls(run: Run, tolerance: float) -> None:
    averages = run.averages
    reached = _relative_sampling_error(averages)
    if reached > tolerance:
        warn_accuracy(
            f"The budget ended with sampling errors of up to {100 * reached:.2g}%, above the"
            " tolerance. Raise max_steps. If an sd's error does not shrink, its tails are too"
            " heavy for moments: use the quantiles."
        )
    size = averages.landmarks.size
    vanished = ~averages.varies & (np.abs(averages.mean) <= averages.resolution) & (size > 0)
    names = [name for name, each in _by_name(run.simulation, vanished).items() if each.any()]
    if names:
        warn_accuracy(f"{', '.join(names)} decayed to zero on every path, in some group or in all.")


def _by_name(simulation: Simulation, entries: np.ndarray) -> Marginals:
    parts = np.split(entries, len(simulation.names), axis=-1)
    return dict(zip(simulation.names, parts, strict=True))


def _law(run: Run, step_bias: Statistics, period: float | None) -> StationaryLaw:
    simulation = run.simulation
    averages = run.averages
    parts = [averages.sampling_error(), averages.burn_in_bias(), step_bias]
    if run.sampling.cycles is not None:
        parts.append(averages.phase_bias(run.sampling.cycles))
    error = _combine(lambda *each: np.sqrt(sum(x**2 for x in each)), *parts)
    estimate = averages.estimate()
    edges = averages.landmarks.edges.T

    def by_level(rows: np.ndarray) -> dict[float, Marginals]:
        pairs = zip(simulation.levels, rows, strict=True)
        return {level: _by_name(simulation, row) for level, row in pairs}

    return StationaryLaw(
        mean=_by_name(simulation, estimate.mean),
        sd=_by_name(simulation, estimate.sd),
        quantiles=by_level(estimate.quantiles),
        density=_by_name(simulation, estimate.density),
        bin_centres=_by_name(simulation, (edges[1:] + edges[:-1]) / 2),
        mean_error=_by_name(simulation, error.mean),
        sd_error=_by_name(simulation, error.sd),
        quantile_error=by_level(error.quantiles),
        density_error=_by_name(simulation, error.density),
        step_error=_by_name(simulation, step_bias.mean),
        status=Status.found,
        period=period,
        step=run.sampling.step,
        horizon=run.sampling.horizon,
        burn_in=run.sampling.horizon / QUARTERS,
        paths=run.count,
        died_out=run.extinct,
        diverged=0,
    )


def _no_law(
    simulation: Simulation, status: Status, period: float | None, step: float, run: Run | None
) -> StationaryLaw:
    unknown = _by_name(simulation, np.full(simulation.entries, np.nan))
    unknown_bins = _by_name(simulation, np.full((BINS, simulation.entries), np.nan))
    horizon = run.sampling.horizon if run else 0.0
    return StationaryLaw(
        mean=unknown,
        sd=unknown,
        quantiles=dict.fromkeys(simulation.levels, unknown),
        density=unknown_bins,
        bin_centres=unknown_bins,
        mean_error=unknown,
        sd_error=unknown,
        quantile_error=dict.fromkeys(simulation.levels, unknown),
        density_error=unknown_bins,
        step_error=unknown,
        status=status,
        period=period,
        step=step,
        horizon=horizon,
        burn_in=horizon / QUARTERS,
        paths=run.count if run else 0,
        died_out=run.extinct if run else 0,
        diverged=run.diverged if run else 0,
    )
