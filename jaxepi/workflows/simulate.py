"""`jaxepi simulate`: an ensemble, with its summaries and outcomes."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.equilibria.equation import equation_of
from jaxepi.errors import InputError, located, warn_accuracy
from jaxepi.models.base import check_run
from jaxepi.models.problem import Setup
from jaxepi.models.selection import listed
from jaxepi.numerics.programs.compiling import shapes_only
from jaxepi.runtime.journal import Store
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.engine.grid import grid_through
from jaxepi.simulation.engine.underway import Underway
from jaxepi.simulation.ensemble import outcomes
from jaxepi.simulation.ensemble import simulate as ensemble
from jaxepi.simulation.ensemble.crossings import bridged
from jaxepi.simulation.ensemble.gradients import FEWEST_PATHS, outcome_gradients
from jaxepi.simulation.schemes.solvers import AUTO
from jaxepi.summaries.base import Findings
from jaxepi.summaries.ensembles import OverDrawsSummary, SimulateSummary, of_ensemble

from .context import Context
from .futures import futures_for, has_draws, paths_at_a_draw, solver_options, times_of, underway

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
    by: NotRequired[tuple[str, ...]]
    resume: NotRequired[Underway]


def options_of(context: Context, paths: int | None = None) -> EnsembleOptions:
    """The options of `[simulate]`, with any other number of `paths`."""
    table = context.simulation
    options = EnsembleOptions(
        paths=paths or table.paths,
        key=jax.random.key(table.seed),
        outcomes=outcomes_of(context),
        checkpoint=context.checkpoint,
        **solver_options(context),
    )
    if (resume := underway(context)) is not None:
        options["resume"] = resume
    if table.by is not None:
        options["by"] = tuple(listed(table.by))
    return options


def check(context: Context) -> None:
    times = times_of(context)
    options = options_of(context)
    table = context.simulation
    with located("simulate.gradients"):
        context.selected(table.gradients)
    if context.whole and not context.fit_is_pending:
        setup = context.problem.setup()
        with located("simulate"):
            ensemble.plan(setup.model, setup.initial, times, **ensemble.planning(options))
    size = _TABLE_COPIES * len(times) * context.state_size
    coarser = ", keep fewer axes with simulate.by" if context.dynamics.axes else ""
    require_room(
        {
            "Use fewer paths, or keep none.": table.paths * size * table.keep_paths,
            f"Raise time.save_every{coarser}, or ask for no quantiles.": size
            * (5 + 3 * len(table.quantiles)),
        }
    )


def rehearse(context: Context) -> None:
    with located("simulate"):
        trace_ensemble(context, options_of(context), context.simulation.quantiles)


def trace_ensemble(context: Context, options: EnsembleOptions, quantiles: Sequence[float]) -> None:
    """Raise what an ensemble would, by tracing it. Nothing is compiled or run."""
    times = times_of(context)
    setup = context.problem.setup()
    check_run(setup.model, context.scenario.clock.start, times[-1], goes_on=context.fit_is_pending)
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


def outcomes_of(context: Context) -> dict[str, outcomes.AbstractOutcome]:
    """The usual outcomes, and then the scenario's own."""
    setup = context.problem.setup()
    found: dict[str, outcomes.AbstractOutcome] = {}
    if setup.model.infected:
        found["peak_size"] = outcomes.PeakSize()
        found["peak_time"] = outcomes.PeakTime()
        if any(flow.infection for flow in context.dynamics.routes()):
            found["final_size"] = outcomes.FinalSize()
    return found | context.problem.outcomes()


def simulate(context: Context) -> Findings:
    scenario = context.scenario
    setup = context.problem.setup()
    options = options_of(context)
    table = context.simulation
    times = times_of(context)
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
    findings = of_ensemble(
        context.labelled(found),
        times,
        scenario.clock.calendar,
        at_fitted_values=context.fitted is not None,
        step=float(np.asarray(grid.step).max()),
        solver=_solver_name(context, options),
        seed=table.seed,
    )
    summary = findings.summary
    if table.gradients:
        _add_gradients(summary, context, options)
    if table.from_last_row:
        summary.from_last_row = True
    if has_draws(context):
        _add_draws(summary, context, options)
    elif table.draws is None:
        warn_if_certain(context, options)
    all_lost = summary.diverged == table.paths
    failure = "every path diverged. Use a shorter time.step, or less noise." if all_lost else None
    return Findings(summary, findings.tables, failure)


def _solver_name(context: Context, options: EnsembleOptions) -> str:
    own_solution = options["solver"] == AUTO and not equation_of(context.dynamics).random
    return "runge-kutta" if own_solution else context.simulation.solver


def warn_if_certain(context: Context, options: EnsembleOptions) -> None:
    """A probability of 0 or 1 from identical paths would pass for a measured one."""
    events = [name for name, outcome in options["outcomes"].items() if outcome.event]
    if not events or context.whole or equation_of(context.dynamics).random:
        return
    remedy = "Add noise"
    if context.fitted is not None:
        remedy += ", or run simulate with simulate.draws to allow for the uncertainty of the fit"
    warn_accuracy(
        f"Nothing in the model is random, so every path is the same, and the chance of"
        f" '{events[0]}' can only be 0 or 1. {remedy}."
    )


def _add_gradients(summary: SimulateSummary, context: Context, options: EnsembleOptions) -> None:
    # Under a diffusion, times have no gradient, and only some probabilities have one.
    sde = equation_of(context.dynamics)
    chosen = {
        name: outcome
        for name, outcome in options["outcomes"].items()
        if context.whole or bridged(name, outcome, sde, options["step"] or 1.0).smooth
        if np.isfinite(summary.outcomes[name].mean)
    }
    paths = max(options["paths"], FEWEST_PATHS)
    try:
        found = outcome_gradients(
            context.problem,
            None,
            summary.time,
            context.simulation.gradients,
            progress=context.progress("gradients"),
            **ensemble.planning({**options, "outcomes": chosen, "paths": paths}),
        )
    except InputError as error:
        # The ensemble itself stands, and is not to be lost.
        warn_accuracy(f"simulate.gradients: {error}")
        return
    for name, each in found.items():
        summary.outcomes[name].gradient = each.gradient
        summary.outcomes[name].gradient_error = each.gradient_error


def _add_draws(summary: SimulateSummary, context: Context, options: EnsembleOptions) -> None:
    from jaxepi.decisions.projection import outcomes_over_draws

    paths = paths_at_a_draw(context)
    futures = futures_for(context, options["outcomes"], paths=paths, over_draws=True)
    progress = context.progress("draws")
    found = outcomes_over_draws(futures, options["key"], context.checkpoint, progress)
    for name, each in found.items():
        summary.outcomes[name].over_draws = OverDrawsSummary.of(each)
