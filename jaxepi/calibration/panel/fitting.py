"""Fitting one model to many units at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.calibration import fitting
from jaxepi.calibration.data.schedule import Observed
from jaxepi.calibration.data.series import Data, as_data
from jaxepi.calibration.filters.evaluation import Filtering, observed_problem
from jaxepi.calibration.filters.likelihood import AbstractLikelihood, placed_for
from jaxepi.calibration.filters.step_bias import at_half_step, for_any_step, step_change
from jaxepi.calibration.filters.trajectory import Trajectory
from jaxepi.calibration.optimise.objective import Objective
from jaxepi.calibration.optimise.penalty import rescaled
from jaxepi.calibration.optimise.starts import Search, checked_at, starting_points
from jaxepi.calibration.optimise.target import Target
from jaxepi.calibration.posterior.nuts import NUTS
from jaxepi.calibration.posterior.pmcmc import PMCMC
from jaxepi.calibration.posterior.priors import PriorLike
from jaxepi.calibration.result import Fit, Fitted
from jaxepi.calibration.uncertainty import NOTHING_ESTIMATED, Inference
from jaxepi.errors import ComputationError, InputError, located
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.loops import Progress, stage
from jaxepi.runtime.journal import Store

from .climb import Joint, climb
from .evaluation import evaluate_each
from .inference import Inferred, Summit
from .laplace import integrated
from .layout import Layout, Unit, lay_out
from .log import UnitLog
from .mixed import Position
from .newton import settle
from .result import PanelFit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_NOISY_STARTS = 2
"""Each unit keeps its own best start, so a panel needs fewer than one series does."""


class Options(NamedTuple):
    """The arguments of `fit_panel` that say how to fit."""

    key: PRNGKeyArray
    likelihood: AbstractLikelihood
    starts: int | None
    steps: int | None
    interval: str
    sampler: NUTS | PMCMC | None
    penalise: bool
    warm_start: PanelFit | None
    replicates: int
    checkpoint: Store | None
    progress: Progress | None


def fit_panel(
    model: AbstractModel | AbstractProblem | Mapping[str, AbstractModel | AbstractProblem],
    initial: Initial | Mapping[str, Initial] | None,
    data: "Mapping[str, Data | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray]",
    observation: Observed | Mapping[str, Observed] | None,
    *,
    estimate: Sequence[str],
    key: PRNGKeyArray,
    shared: Sequence[str] = (),
    pooled: Sequence[str] = (),
    likelihood: AbstractLikelihood | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    starts: int | None = None,
    steps: int | None = None,
    interval: str = "wald",
    sampler: NUTS | PMCMC | None = None,
    priors: Mapping[str, PriorLike] | None = None,
    penalise: bool = False,
    warm_start: PanelFit | None = None,
    replicates: int = 8,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> PanelFit:
    """Fit many independent units, such as towns, as `fit` does one.

    The units may differ in their rows, and share one compiled program. One that fails is listed
    in the result, with a warning, and does not stop the others.

    Args:
        model: one for all the units, or unit → its own. A scenario's `units` each have a `problem`.
        initial: likewise, the state at the start of the data.
        data: unit → its data.
        observation: as in `fit`, for all the units or by unit.
        estimate: as in `fit`. A value is each unit's own, unless it is `shared` or `pooled`.
        key: for the starts, the filters and the draws.
        shared: those of the estimated values that are the same in all the units.
        pooled: those that vary about a common mean, with a spread that is estimated too.
        likelihood: as in `fit`.
        bounds: as in `fit`, for every unit.
        starts: as in `fit`.
        steps: as in `fit`.
        interval: `"wald"` or `"profile"`.
        sampler: as in `fit`. The units have one joint posterior if anything ties them.
        priors: as in `fit`. That of a pooled value is the prior of its common mean.
        penalise: as in `fit`.
        warm_start: a fit of the same panel to similar data.
        replicates: how many fresh particle filters give each unit's reported likelihood.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of the work done.

    Returns:
        A `Fit` for each unit, and the shared and the pooled values with their intervals.

    Example:
        ```python
        towns = {"north": data, "south": data}
        starts = {"north": initial, "south": initial}
        observation = jaxepi.Poisson("I")
        jaxepi.fit_panel(model, starts, towns, observation, estimate=["recovery"], key=key)
        ```
    """
    if not isinstance(data, Mapping) or not data or hasattr(data, "to_pandas"):
        raise InputError('give the data by unit, as in {"north": data, "south": other}.')
    units = {}
    for name, own in data.items():
        with located(f"unit '{name}'"):
            own = as_data(own)
            start: Any = _of_unit(initial, name, "initial") if _is_by_unit(initial) else initial
            given = (
                _of_unit(model, name, "model"),
                start,
                _of_unit(observation, name, "observation"),
            )
            units[str(name)] = Unit(observed_problem(*given, own, varied=estimate), own)
    likelihood = likelihood or Trajectory()
    fitting.check_options(likelihood, interval, sampler, starts, steps, replicates)
    log = UnitLog()
    layout = lay_out(units, likelihood, estimate, (shared, pooled), bounds, priors, log)
    fitting.check_penalty(bool(priors), penalise, sampler)
    options = Options(
        key=key,
        likelihood=likelihood,
        starts=starts,
        steps=steps,
        interval=interval,
        sampler=sampler,
        penalise=penalise,
        warm_start=warm_start,
        replicates=replicates,
        checkpoint=checkpoint,
        progress=progress,
    )
    result = fit_units(layout, options, log)
    log.warn()
    return result


def _is_by_unit(initial: object) -> bool:
    return isinstance(initial, Mapping) and any(isinstance(x, Mapping) for x in initial.values())


def _of_unit(given: Any, name: str, what: str) -> Any:
    if not isinstance(given, Mapping):
        return given
    if name not in given:
        raise InputError(f"{what} is given by unit, but not for this one. Add it.")
    return given[name]


def fit_units(layout: Layout, options: Options, log: UnitLog) -> PanelFit:
    """The fit of a panel whose input has been checked. Each unit's warnings go to the `log`."""
    space = layout.unknowns.space
    setup = next(iter(layout.units.values())).problem.setup()
    likelihood = options.likelihood
    suited = likelihood.suited(setup, layout.schedules[0], len(space.labels))
    for_report = likelihood.for_report(suited)
    *keys, final_key = jax.random.split(options.key, 4)
    share = (0.85 if suited.stochastic else 0.95) if space.labels else 0
    found = Inferred(dict.fromkeys(layout.units, NOTHING_ESTIMATED), PanelFit({}, {}, None))
    traces = {}
    with placed_for(likelihood, setup, layout.schedules[0]):
        if space.labels:
            searching = options._replace(progress=stage(options.progress, 0, share))
            found, traces = _estimated(layout, suited, searching, keys, log)
        final = options._replace(key=final_key, progress=stage(options.progress, share, 1))
        fits = _fits(layout, found.units, for_report, final, log)
    fits = {name: dataclasses.replace(x, trace=traces.get(name)) for name, x in fits.items()}
    for name in (name for name, each in fits.items() if each.converged is False):
        log.failures[name] = "the fit did not converge."
    if not fits:
        raise ComputationError(f"no unit could be fitted. {log.summed_up()[-1][0]}")
    converged = found.common.converged and any(each.converged for each in fits.values())
    return dataclasses.replace(
        found.common, units=fits, failed=dict(log.failures), converged=converged
    )


def _estimated(
    layout: Layout,
    suited: AbstractLikelihood,
    options: Options,
    keys: Sequence[PRNGKeyArray],
    log: UnitLog,
) -> tuple[Inferred, dict[str, np.ndarray]]:
    """The estimates, and the trace of each unit's climb."""
    start_key, search_key, draw_key = keys
    space, _, ratios = layout.unknowns
    ties = layout.ties
    pairs = zip(layout.units.values(), layout.schedules, strict=True)
    targets = [Target(unit.problem, space, suited, schedule) for unit, schedule in pairs]
    penalty = fitting.penalty_for(layout.unknowns, options.penalise, options.sampler)
    objective = Objective.of(targets, penalty.only(~ties.is_common), search_key, options.checkpoint)
    points, search = _starting_points(layout, targets, options, start_key)
    objective = checked_at(objective, points.reshape(-1, len(space.labels)), search)
    climbing, measuring, later = fitting.stages(
        options.progress, suited.stochastic, options.sampler, options.interval
    )
    joint = Joint(objective, ties, penalty.only(ties.is_common))
    climbed = climb(joint, points, search, climbing)
    names = np.array(list(layout.units))
    for name in names[~climbed.possible].tolist():
        log.failures[name] = "its data have zero probability at all the values that were tried."
    if climbed.possible.sum() < 1 + ties.is_pooled.any():
        raise ComputationError(f"too few units could be fitted. {log.summed_up()[-1][0]}")
    held = dataclasses.replace(objective.penalty, ratios=ratios)
    objective = dataclasses.replace(objective.only(np.flatnonzero(climbed.possible)), penalty=held)
    joint = dataclasses.replace(joint, objective=objective)
    ends = np.array([rescaled(space, ratios, z) for z in climbed.points[climbed.possible]])
    top = settle(joint, Position.of(ties, ends), measuring)
    if options.sampler is None:
        joint, top = integrated(joint, top)
    summit = Summit(layout, joint, top, draw_key, log)
    traces = dict(zip(names.tolist(), np.moveaxis(climbed.trace, 2, 0), strict=True))
    if options.sampler is None:
        return summit.with_intervals(options.interval, later), traces
    likelihood = options.likelihood.for_report(suited).for_sampler()
    return summit.with_posterior(options.sampler, likelihood, later), traces


def _starting_points(
    layout: Layout, targets: Sequence[Target], options: Options, key: PRNGKeyArray
) -> tuple[np.ndarray, Search]:
    """Starts × units × unknowns. Every unit has the same scatter, about its own values."""
    space = layout.unknowns.space
    count = options.starts or (_NOISY_STARTS if options.likelihood.stochastic else None)
    search = Search(count, options.steps, None, None)
    points = []
    for name, target in zip(layout.units, targets, strict=True):
        if options.warm_start is not None:
            earlier = options.warm_start.units.get(name)
            given = space.start(target.problem.values)
            search = search._replace(warm=fitting.warm_point(space, earlier) if earlier else given)
        points.append(starting_points(target, search, key))
    by_start = np.stack(points, axis=1)
    return np.where(layout.ties.is_shared, by_start.mean(axis=1, keepdims=True), by_start), search


def _fits(
    layout: Layout,
    found: Mapping[str, Inference],
    likelihood: AbstractLikelihood,
    options: Options,
    log: UnitLog,
) -> dict[str, Fit]:
    """Each unit's `Fit`, with its likelihood from fresh random numbers."""
    space = layout.unknowns.space
    schedules = dict(zip(layout.units, layout.schedules, strict=True))
    fitted = {}
    finer = {}
    for name, each in found.items():
        problem, data = layout.units[name]
        best = problem.updated(space.selection.put(problem.values, each.values))
        fitted[name] = Fitted(best, space.selection, data, likelihood, each.draws, each.proposal)
        if options.warm_start is None:
            finer[name] = at_half_step(likelihood, best.setup(), schedules[name], data)

    def evaluated(
        by_unit: Mapping[str, Any], replicates: int, *part: float
    ) -> dict[str, Filtering]:
        targets = [
            Target(fitted[name].problem, space, likelihood, x) for name, x in by_unit.items()
        ]
        progress = stage(options.progress, *part)
        arguments = options.key, replicates, options.checkpoint, progress
        return (
            dict(zip(by_unit, evaluate_each(targets, *arguments), strict=True)) if targets else {}
        )

    finer = {name: schedule for name, schedule in finer.items() if schedule is not None}
    # The check of the step would otherwise take two thirds of the time.
    fewer = min(options.replicates, max(2, options.replicates // 4))
    middle = options.replicates / (options.replicates + 2 * fewer * bool(finer))
    filterings = evaluated(
        {name: for_any_step(schedules[name]) for name in fitted}, options.replicates, 0, middle
    )
    halved = evaluated(finer, fewer, middle, 1)
    fits = {}
    for name, filtering in filterings.items():
        with log.of(name):
            parts = fitted[name], schedules[name], layout.unknowns, found[name], filtering
            fits[name] = fitting.concluded(*parts, trace=None)
            if name in halved:
                # So few filters say little of their own error.
                least = filtering.log_likelihood_error * (options.replicates / fewer) ** 0.5
                error = jnp.maximum(halved[name].log_likelihood_error, least)
                other = dataclasses.replace(halved[name], log_likelihood_error=error)
                change = step_change(likelihood, filtering, other)
                fits[name] = dataclasses.replace(fits[name], step_change=change)
    return fits
