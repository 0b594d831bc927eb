"""`jaxepi sweep`: ensembles over many values, and interventions compared on the same noise."""

import math

import numpy as np
import xarray as xr

from ..errors import InputError, located
from ..io import limits
from ..io.scenario import schema
from ..io.scenario.document import checked
from ..io.scenario.problem import ScenarioProblem
from ..models.base import check_run
from ..models.parameters import Selection
from ..numerics.arrays import floats
from ..simulation import sweeps
from ..simulation.comparison import compare
from ..simulation.summary import Ensemble
from .context import STATE, Context, Findings, Tables
from .simulate import (
    EnsembleOptions,
    describe_outcomes,
    options_of,
    trace_ensemble,
    warn_if_certain,
)
from .summaries.ensembles import InterventionSummary, SweepSummary

_BASELINE = "baseline"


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
            count * len(times) * len(context.reported) * len(context.scenario.groups),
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
            trace_ensemble(context, _sweep_options(context, document.sweep), quantiles=())
        if document.intervention:
            trace_ensemble(context, options_of(context), quantiles=())


def sweep(context: Context) -> Findings:
    document = context.scenario.document
    warn_if_certain(context, options_of(context))
    summary, tables = _sweep(context, document.sweep) if document.sweep else (SweepSummary(), {})
    if document.intervention:
        summary.interventions, tables["interventions"] = _compare(context)
    return Findings(summary, tables)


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


def _sweep_options(context: Context, table: schema.Sweep) -> EnsembleOptions:
    options = options_of(context)
    options["paths"] = table.paths or options["paths"]
    return options


def _sweep(context: Context, table: schema.Sweep) -> tuple[SweepSummary, Tables]:
    options = _sweep_options(context, table)
    points = _points(table, context.simulation.seed)
    times = context.scenario.saved_times()
    with located("sweep"):
        found = sweeps.sweep(
            context.problem, None, times, points, progress=context.progress("sweep"), **options
        )
    step_error = found.step_error or {}
    summary = SweepSummary(
        points=points,
        paths=options["paths"],
        diverged=found.diverged.tolist(),
        outcomes=describe_outcomes(found.outcomes),
        final_mean=context.state({name: x[:, -1] for name, x in found.mean.items()}),
        final_mean_error=context.state({name: x[:, -1] for name, x in found.mean_error.items()}),
        final_step_error=context.state({name: x[:, -1] for name, x in step_error.items()}),
    )
    moments = {
        "mean": found.mean,
        "sd": found.sd,
        "mean_error": found.mean_error,
        "step_error": step_error,
    }
    states = xr.Dataset(
        {key: (("point", *STATE), context.stacked(state)) for key, state in moments.items()},
        context.coordinates(found.mean, times),
    )
    return summary, {"points": _by_point(points, found), "states": states}


def _by_point(points: dict[str, np.ndarray], found: Ensemble) -> xr.Dataset:
    labels = [
        name if x.ndim == 1 else f"{name}[{at}]"
        for name, x in points.items()
        for at in range(x[0].size)
    ]
    values = np.hstack([x.reshape(len(x), -1) for x in points.values()])
    table = xr.Dataset(
        {
            "value": (("point", "parameter"), values),
            "diverged": ("point", np.asarray(found.diverged)),
        },
        {"parameter": labels, "outcome": list(found.outcomes)},
    )
    if outcomes := found.outcomes.values():
        dimensions = ("point", "outcome")
        table["mean"] = dimensions, np.column_stack([each.mean for each in outcomes])
        errors = np.column_stack([each.standard_error for each in outcomes])
        table["standard_error"] = dimensions, errors
        biases = np.column_stack([np.asarray(each.step_error) for each in outcomes])
        table["step_error"] = dimensions, biases
    return table


def _intervened(problem: ScenarioProblem, intervention: schema.Intervention) -> ScenarioProblem:
    problem.require_variable(intervention.set)
    chosen = Selection(list(intervention.set), problem.values)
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
            variants[each.name] = _intervened(context.problem, each)
            setup = variants[each.name].setup()
            setup.check()
            check_run(setup.model, times[0], times[-1], goes_on=context.fit_is_pending)
    return variants


def _compare(context: Context) -> tuple[dict[str, InterventionSummary], xr.Dataset]:
    options = options_of(context)
    variants = _variants(context)
    times = context.scenario.saved_times()[[0, -1]]
    found = compare(variants, {}, times, progress=context.progress("compare"), **options)
    summary = {
        name: InterventionSummary(outcomes=describe_outcomes(each))
        for name, each in found.outcomes.items()
    }
    for name, each in found.differences.items():
        summary[name].difference = describe_outcomes(each)
    rows = [each.values() for each in found.differences.values()]
    dimensions = ("intervention", "outcome")
    table = xr.Dataset(
        {
            "difference": (dimensions, np.array([[x.mean for x in row] for row in rows])),
            "standard_error": (
                dimensions,
                np.array([[x.standard_error for x in row] for row in rows]),
            ),
            "step_error": (dimensions, np.array([[x.step_error for x in row] for row in rows])),
        },
        {"intervention": list(found.differences), "outcome": list(found.outcomes[_BASELINE])},
    )
    return summary, table
