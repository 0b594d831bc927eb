"""`jaxepi simulate`: an ensemble, with its summaries and outcomes."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import InputError, located, warn_accuracy
from ..io.datasets import LabelledArrays
from ..models.base import check_run
from ..models.parameters import Selection, Setup
from ..models.sde import SDE
from ..numerics.compiling import shapes_only
from ..numerics.journal import Store
from ..simulation import ensemble, outcomes
from ..simulation.gradients import outcome_gradients
from ..simulation.grid import grid_through
from ..simulation.memory import require_room
from ..simulation.summary import Ensemble
from .context import STATE, Context, Findings, Tables
from .over_draws import outcomes_over_draws
from .summaries.ensembles import OutcomeSummary, SimulateSummary

_KEPT_OUTCOMES = 200_000
"""Above this many paths, each path's outcomes would make the result files unwieldy."""
_TABLE_COPIES = 16
"""Room, in floats, for a kept value and its copies on the way to a result file."""


class EnsembleOptions(TypedDict):
    """The arguments of `simulate` that every ensemble of a scenario shares."""

    paths: int
    step: float | None
    key: PRNGKeyArray
    solver: str
    negative: str | None
    antithetic: bool
    outcomes: dict[str, outcomes.AbstractOutcome]
    checkpoint: Store | None


def options_of(context: Context) -> EnsembleOptions:
    table = context.simulation
    return EnsembleOptions(
        paths=table.paths,
        step=context.step("a simulation"),
        key=jax.random.key(table.seed),
        solver=table.solver,
        negative=table.negative,
        antithetic=table.antithetic,
        outcomes=_usual_outcomes(context) | context.problem.outcomes(),
        checkpoint=context.checkpoint,
    )


def check(context: Context) -> None:
    times = context.scenario.saved_times()
    options = options_of(context)
    table = context.simulation
    with located("simulate.gradients"):
        context.problem.require_variable(table.gradients)
        Selection(table.gradients, context.problem.values)
    if context.whole and not context.fit_is_pending:
        setup = context.problem.setup()
        with located("simulate"):
            ensemble.plan(setup.model, setup.initial, times, **ensemble.planning(options))
    if table.keep_paths:
        size = table.paths * len(times) * len(context.reported) * len(context.scenario.groups)
        require_room({"Use fewer paths, or keep none.": _TABLE_COPIES * size})


def rehearse(context: Context) -> None:
    with located("simulate"):
        trace_ensemble(context, options_of(context), context.simulation.quantiles)


def trace_ensemble(context: Context, options: EnsembleOptions, quantiles: Sequence[float]) -> None:
    """Raise what an ensemble would, by tracing it. Nothing is compiled or run."""
    times = context.scenario.saved_times()
    setup = context.problem.setup()
    check_run(setup.model, times[0], times[-1], goes_on=context.fit_is_pending)
    unrecorded = options.copy()
    unrecorded["checkpoint"] = None
    _trace(setup, tuple(times.tolist()), tuple(quantiles), unrecorded)


@shapes_only
def _trace(
    setup: Setup, times: tuple[float, ...], quantiles: tuple[float, ...], options: EnsembleOptions
) -> None:
    ensemble.simulate(
        setup.model,
        setup.initial,
        times,
        quantiles=quantiles,
        keep_outcomes=False,
        step_error=False,
        **options,
    )


def _usual_outcomes(context: Context) -> dict[str, outcomes.AbstractOutcome]:
    setup = context.problem.setup()
    found: dict[str, outcomes.AbstractOutcome] = {}
    if setup.model.infected:
        found["peak_size"] = outcomes.PeakSize()
        found["peak_time"] = outcomes.PeakTime()
        if any(flow.infection for flow in context.dynamics.routes()):
            found["final_size"] = outcomes.FinalSize()
    return found


def describe_outcomes(found: Mapping[str, outcomes.Outcome]) -> dict[str, OutcomeSummary]:
    return {name: _describe(outcome) for name, outcome in found.items()}


def _describe(outcome: outcomes.Outcome) -> OutcomeSummary:
    summary = OutcomeSummary(
        mean=np.asarray(outcome.mean),
        standard_error=np.asarray(outcome.standard_error),
        sd=np.asarray(outcome.sd),
    )
    if outcome.step_error is not None:
        summary.step_error = np.asarray(outcome.step_error)
        summary.step_error_bound = np.asarray(outcome.step_error_bound)
    if outcome.censored is not None:
        summary.censored = np.asarray(outcome.censored)
    return summary


def simulate(context: Context) -> Findings:
    scenario = context.scenario
    setup = context.problem.setup()
    options = options_of(context)
    table = context.simulation
    times = scenario.saved_times()
    found = ensemble.simulate(
        setup.model,
        setup.initial,
        times,
        quantiles=table.quantiles,
        keep_paths=table.keep_paths,
        keep_outcomes=table.paths <= _KEPT_OUTCOMES,
        progress=context.progress("simulate"),
        **options,
    )
    grid = grid_through(times, options["step"] or times[-1] - times[0])
    summary = SimulateSummary(
        time=times,
        mean=context.state(found.mean),
        sd=context.state(found.sd),
        mean_error=context.state(found.mean_error),
        sd_error=context.state(found.sd_error),
        step_error=context.state(found.step_error or {}),
        quantiles=context.states(found.quantiles),
        quantile_error=context.states(found.quantile_error),
        quantile_bound=context.states(found.quantile_bound),
        paths=table.paths,
        at_fitted_values=context.fitted is not None,
        diverged=int(found.diverged),
        went_negative=int(found.went_negative),
        outcomes=describe_outcomes(found.outcomes),
        step=float(np.asarray(grid.step).max()),
        solver=table.solver,
        seed=table.seed,
    )
    if table.gradients:
        _add_gradients(summary, context, options)
    if table.draws is not None:
        for name, each in outcomes_over_draws(context, options, table.draws).items():
            summary.outcomes[name].over_draws = each
    else:
        warn_if_certain(context, options)
    if found.added is not None:
        summary.added_by_clipping = _describe(found.added)
    if scenario.clock.epoch is not None:
        summary.date = scenario.clock.labels(times)
    all_lost = summary.diverged == table.paths
    failure = "every path diverged. Use a shorter time.step, or less noise." if all_lost else None
    return Findings(summary, _tables(context, found, times), failure)


def warn_if_certain(context: Context, options: EnsembleOptions) -> None:
    """A probability of 0 or 1 from identical paths would pass for a measured one."""
    events = [name for name, outcome in options["outcomes"].items() if outcome.event]
    if not events or context.whole or SDE.of(context.dynamics).random:
        return
    remedy = "Add noise"
    if context.fitted is not None:
        remedy += ", or run simulate with simulate.draws to allow for the uncertainty of the fit"
    warn_accuracy(
        f"Nothing in the model is random, so every path is the same, and the chance of"
        f" '{events[0]}' can only be 0 or 1. {remedy}."
    )


def _add_gradients(summary: SimulateSummary, context: Context, options: EnsembleOptions) -> None:
    """Under a diffusion, probabilities and times have none."""
    chosen = {
        name: outcome
        for name, outcome in options["outcomes"].items()
        if (outcome.smooth or context.whole) and np.isfinite(summary.outcomes[name].mean)
    }
    try:
        found = outcome_gradients(
            context.problem,
            None,
            summary.time,
            context.simulation.gradients,
            progress=context.progress("gradients"),
            **ensemble.planning({**options, "outcomes": chosen}),
        )
    except InputError as error:
        # The ensemble itself stands, and is not to be lost.
        warn_accuracy(f"simulate.gradients: {error}")
        return
    for name, each in found.items():
        summary.outcomes[name].gradient = each.gradient
        summary.outcomes[name].gradient_error = each.gradient_error


def _tables(context: Context, found: Ensemble, times: np.ndarray) -> Tables:
    coordinates = context.coordinates(found.mean, times)
    moments = {
        "mean": found.mean,
        "sd": found.sd,
        "mean_error": found.mean_error,
        "sd_error": found.sd_error,
        "step_error": found.step_error or {},
    }
    quantiles = {
        "quantiles": found.quantiles,
        "quantile_error": found.quantile_error,
        "quantile_bound": found.quantile_bound,
    }
    columns = {key: (STATE, context.stacked(state)) for key, state in moments.items()} | {
        key: (("level", *STATE), np.stack([context.stacked(x) for x in by_level.values()]))
        for key, by_level in quantiles.items()
        if by_level
    }
    levels = {"level": list(found.quantiles)}
    tables: Tables = {"ensemble": LabelledArrays(columns, coordinates | levels)}
    kept = {name: each.values for name, each in found.outcomes.items() if each.values is not None}
    if kept:
        values = ("path", "outcome"), np.column_stack(list(kept.values()))
        tables["outcomes"] = LabelledArrays({"value": values}, {"outcome": list(kept)})
    if found.paths is not None:
        paths = ("path", *STATE), context.stacked(found.paths)
        tables["paths"] = LabelledArrays({"value": paths}, coordinates)
    return tables
