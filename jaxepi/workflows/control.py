"""`jaxepi control`: the plan that minimises an outcome within bounds, budgets and limits."""

import jax
from jaxtyping import PRNGKeyArray

from jaxepi.decisions.control import optimal
from jaxepi.decisions.control.space import Space
from jaxepi.decisions.futures import Futures
from jaxepi.errors import InputError
from jaxepi.io.scenario import schema
from jaxepi.models.selection import Selection
from jaxepi.summaries.base import Findings
from jaxepi.summaries.decisions import of_control

from .context import Context
from .futures import futures_for, has_draws
from .simulate import outcomes_of


def _table(context: Context) -> schema.Control:
    if context.scenario.document.control is None:
        raise InputError("there is no [control] table. Add one, with minimise and vary.")
    return context.scenario.document.control


def _question(table: schema.Control) -> optimal.Question:
    return optimal.Question(
        vary=table.vary,
        minimise=table.minimise,
        limits=table.limits,
        budgets=table.budgets,
        starts=table.starts,
        steps=table.steps,
        prefix="control.",
    )


def _key(context: Context) -> PRNGKeyArray:
    seed = _table(context).seed
    return jax.random.key(context.simulation.seed if seed is None else seed)


def _futures(context: Context, over_draws: bool) -> Futures:
    paths = optimal.paths_in_an_ensemble(_table(context).paths)
    return futures_for(context, outcomes_of(context), paths=paths, over_draws=over_draws)


def check(context: Context) -> None:
    table = _table(context)
    values = context.problem.values
    # Only the fit can tell whether what it estimates lies within the bounds.
    fit = context.scenario.document.fit
    estimate = fit.estimate if fit and context.fit_is_pending else []
    space = Space(context.problem, table.vary, "control.vary")
    space.require_start_within(Selection(estimate, values).labels(values))


def rehearse(context: Context) -> None:
    futures = _futures(context, over_draws=False)
    will_draw = context.simulation.draws is not None
    optimal.checked(futures, _question(_table(context)), _key(context), will_draw=will_draw)


def control(context: Context) -> Findings:
    key = _key(context)
    futures = _futures(context, has_draws(context))
    question = _question(_table(context))
    progress = context.progress("control")
    found = optimal.best_plan(futures, question, key, context.checkpoint, progress)
    if context.curves or context.fitted is not None:
        found = optimal.with_series(found, futures, key)
    findings = of_control(found, context.scenario.clock.calendar, context.time_unit)
    findings.summary.at_fitted_values = context.fitted is not None
    failure = found.reason and f"the limits cannot be met. {found.reason}"
    return Findings(findings.summary, findings.tables, failure)
