"""`jaxepi sweep`: ensembles over many values, and interventions compared on the same noise."""

import math

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.io import limits
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import checked
from jaxepi.io.scenario.problem import ScenarioProblem
from jaxepi.models.base import check_run
from jaxepi.numerics.arrays import floats
from jaxepi.simulation.ensemble import sweeps
from jaxepi.simulation.ensemble.comparison import compare
from jaxepi.summaries.base import Findings, timeline
from jaxepi.summaries.ensembles import (
    OverDrawsSummary,
    SweepSummary,
    add_intervals_over_draws,
    of_comparison,
    of_sweep,
)

from .context import Context
from .over_draws import at_each_draw, chances_lowest, difference, drawn_values, summed_up
from .simulate import options_at_a_draw, options_of, trace_ensemble, warn_if_certain

_BASELINE = "baseline"
_Draws = dict[str, np.ndarray]


def check(context: Context) -> None:
    document = context.scenario.document
    if document.sweep is None and not document.intervention:
        raise InputError("there is nothing to sweep. Add a [sweep] table, or an [[intervention]].")
    times = context.scenario.saved_times()
    options_of(context)
    if document.sweep:
        points = _points(document.sweep, context.simulation.seed)
        count = len(next(iter(points.values())))
        limits.require_within(
            "the number of saved values in the sweep",
            count * len(times) * context.state_size,
            limits.SAVED_VALUES,
            "Raise time.save_every.",
        )
        with located("sweep"):
            sweeps.checked_points(context.problem, points, tuple(times.tolist()))
    _variants(context)


def rehearse(context: Context) -> None:
    document = context.scenario.document
    with located("sweep"):
        if document.sweep:
            trace_ensemble(context, options_of(context, document.sweep.paths), quantiles=())
        if document.intervention:
            trace_ensemble(context, options_of(context), quantiles=())


def sweep(context: Context) -> Findings:
    document = context.scenario.document
    draws = drawn_values(context)
    if draws is None:
        warn_if_certain(context, options_of(context))
    found = _sweep(context, document.sweep, draws) if document.sweep else Findings(SweepSummary())
    if document.intervention:
        times = context.scenario.saved_times()[[0, -1]]
        progress = context.progress("compare")
        compared = of_comparison(
            compare(_variants(context), {}, times, progress=progress, **options_of(context))
        )
        if draws:
            _add_plans_over_draws(compared, context, draws)
        found.summary.interventions = compared.summary.interventions
        found.tables.update(compared.tables)
    if context.fitted is not None:
        found.summary.at_fitted_values = True
    return found


def _points(table: schema.Sweep, seed: int) -> dict[str, np.ndarray]:
    if bool(table.grid) == bool(table.sample) or bool(table.sample) != bool(table.points):
        raise InputError("[sweep] needs either grid, or sample with points. Give one of the two.")
    spans = {
        name: checked(schema.Span, axis, ("sweep.grid", name))
        for name, axis in table.grid.items()
        if isinstance(axis, dict)
    }
    count = table.points or math.prod(
        spans[name].points if name in spans else len(axis) for name, axis in table.grid.items()
    )
    limits.require_within(
        "the number of points in the sweep", count, limits.SWEEP_POINTS, "Use fewer."
    )
    if table.grid:
        spaced = {name: np.linspace(s.first, s.last, s.points) for name, s in spans.items()}
        listed = {name: axis for name, axis in table.grid.items() if isinstance(axis, list)}
        return sweeps.grid({name: (listed | spaced)[name] for name in table.grid})
    from scipy.stats import qmc

    cube = qmc.LatinHypercube(len(table.sample), rng=np.random.default_rng(seed)).random(count)
    return {
        name: low + (high - low) * share
        for (name, (low, high)), share in zip(table.sample.items(), cube.T, strict=True)
    }


def _sweep(context: Context, table: schema.Sweep, draws: _Draws | None) -> Findings[SweepSummary]:
    options = options_of(context, table.paths)
    points = _points(table, context.simulation.seed)
    times = context.scenario.saved_times()
    with located("sweep"):
        found = sweeps.sweep(
            context.problem, None, times, points, progress=context.progress("sweep"), **options
        )
    axis = timeline(times, context.scenario.clock.calendar)
    findings = of_sweep(context.labelled(found), points, axis)
    if draws:
        problem = context.problem
        chosen, rows = sweeps.checked_points(problem, points, tuple(times.tolist()))
        few = options_at_a_draw(context, table.paths)
        at_points = [
            at_each_draw(
                context, problem.updated(chosen.put(problem.values, row)), draws, few, chosen
            )
            for row in rows
        ]
        for name, outcome in findings.summary.outcomes.items():
            outcome.over_draws = OverDrawsSummary.stacked([summed_up(x[name]) for x in at_points])
    return findings


def _add_plans_over_draws(found: Findings[SweepSummary], context: Context, draws: _Draws) -> None:
    """Run every plan at the same draws and on the same noise. What a plan sets stays so."""
    options = options_at_a_draw(context)
    fixed = {x.name: context.selected(list(x.set)) for x in context.scenario.document.intervention}
    plans = {
        name: at_each_draw(context, problem, draws, options, fixed.get(name))
        for name, problem in _variants(context).items()
    }
    for title, old in plans[_BASELINE].items():
        chances = chances_lowest([each[title] for each in plans.values()])
        for (name, outcomes), chance in zip(plans.items(), chances, strict=True):
            own = found.summary.interventions[name]
            level = own.outcomes[title].over_draws = summed_up(outcomes[title])
            level.chance_lowest = chance
            if own.difference is not None:
                change = difference(outcomes[title], old, options["antithetic"])
                own.difference[title].over_draws = change
    add_intervals_over_draws(found)


def _intervened(context: Context, intervention: schema.Intervention) -> ScenarioProblem:
    problem = context.problem
    chosen = context.selected(list(intervention.set))
    try:
        pieces = [
            np.broadcast_to(value, shape).ravel()
            for value, (_, _, shape) in zip(intervention.set.values(), chosen.parts, strict=True)
        ]
    except ValueError as error:
        raise InputError(
            "a value under set has another shape than its parameter. Give that shape, or a number."
        ) from error
    return problem.updated(chosen.put(problem.values, floats(np.concatenate([[], *pieces]))))


def _variants(context: Context) -> dict[str, ScenarioProblem]:
    """The baseline and each intervention, checked."""
    times = context.scenario.saved_times()
    variants = {_BASELINE: context.problem}
    for each in context.scenario.document.intervention:
        with located(f"intervention.{each.name}"):
            if each.name in variants:
                raise InputError("that name is taken. Choose another.")
            variants[each.name] = _intervened(context, each)
            setup = variants[each.name].setup()
            setup.check()
            check_run(setup.model, times[0], times[-1], goes_on=context.fit_is_pending)
    return variants
