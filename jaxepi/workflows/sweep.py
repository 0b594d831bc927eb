"""`jaxepi sweep`: ensembles over many values, and interventions compared on the same noise."""

import math

import numpy as np

from jaxepi.decisions.variants import BASELINE, variant_of
from jaxepi.errors import InputError, located
from jaxepi.io import limits
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import checked
from jaxepi.io.scenario.problem import ScenarioProblem
from jaxepi.numerics.loops import stage
from jaxepi.simulation.ensemble import sweeps
from jaxepi.simulation.ensemble.comparison import compare
from jaxepi.summaries.base import Findings, timeline
from jaxepi.summaries.decisions import add_draws, add_series
from jaxepi.summaries.ensembles import (
    OverDrawsSummary,
    SweepSummary,
    of_comparison,
    of_sweep,
)

from .context import Context
from .futures import futures_for, has_draws, paths_at_a_draw, times_of
from .simulate import options_of, trace_ensemble, warn_if_certain


def check(context: Context) -> None:
    document = context.scenario.document
    if document.sweep is None and not document.intervention:
        raise InputError("there is nothing to sweep. Add a [sweep] table, or an [[intervention]].")
    times_of(context)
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
    drawn = has_draws(context)
    if not drawn:
        warn_if_certain(context, options_of(context))
    found = _sweep(context, document.sweep, drawn) if document.sweep else Findings(SweepSummary())
    if document.intervention:
        _add_plans(found, context, drawn)
    if context.fitted is not None:
        found.summary.at_fitted_values = True
    if context.simulation.from_last_row:
        found.summary.from_last_row = True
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


def _sweep(context: Context, table: schema.Sweep, drawn: bool) -> Findings[SweepSummary]:
    options = options_of(context, table.paths)
    points = _points(table, context.simulation.seed)
    times = times_of(context)
    with located("sweep"):
        found = sweeps.sweep(
            context.problem, None, times, points, progress=context.progress("sweep"), **options
        )
    axis = timeline(times, context.scenario.clock.calendar)
    findings = of_sweep(context.labelled(found), points, axis)
    if not drawn:
        return findings
    from jaxepi.decisions.projection import outcomes_over_draws

    paths = paths_at_a_draw(context, table.paths)
    futures = futures_for(context, options["outcomes"], paths=paths, over_draws=True)
    count = len(findings.summary.diverged)
    progress = context.progress("draws")
    at_points = [
        outcomes_over_draws(
            futures.under({name: values[at] for name, values in points.items()}),
            options["key"],
            context.checkpoint,
            stage(progress, at / count, (at + 1) / count),
        )
        for at in range(count)
    ]
    for name, outcome in findings.summary.outcomes.items():
        outcome.over_draws = OverDrawsSummary.stacked([each[name] for each in at_points])
    return findings


def _add_plans(found: Findings[SweepSummary], context: Context, drawn: bool) -> None:
    """Add the interventions: at the scenario's values, over any draws, and over time."""
    options = options_of(context)
    times = times_of(context)[[0, -1]]
    compared = compare(
        _variants(context), {}, times, progress=context.progress("compare"), **options
    )
    at_values = of_comparison(compared)
    found.summary.interventions = at_values.summary.interventions
    found.tables.update(at_values.tables)
    if context.fitted is None and not context.curves:
        return
    from jaxepi.decisions import projection

    if "resume" in options:
        projection.warn_of_spent_plans(compared)
    plans = {each.name: each.set for each in context.scenario.document.intervention}
    paths, key = paths_at_a_draw(context), options["key"]
    futures = futures_for(context, options["outcomes"], paths=paths, over_draws=drawn)
    if drawn:
        progress = context.progress("draws")
        add_draws(
            found, *projection.plans_over_draws(futures, plans, key, context.checkpoint, progress)
        )
    add_series(
        found,
        *projection.plans_over_time(futures, plans, key),
        uncertainties=futures.uncertainties(),
        data=context.fitted and context.fitted.data,
        calendar=context.scenario.clock.calendar,
        unit=context.time_unit,
    )


def _variants(context: Context) -> dict[str, ScenarioProblem]:
    """The baseline and each intervention, checked."""
    end = float(context.scenario.saved_times()[-1])
    variants = {BASELINE: context.problem}
    for each in context.scenario.document.intervention:
        with located(f"intervention.{each.name}"):
            if each.name in variants:
                raise InputError("that name is taken. Choose another.")
            variants[each.name] = variant_of(context.problem, each.set, end, context.fit_is_pending)
    return variants
