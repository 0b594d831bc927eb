"""`jaxepi explore`: critical values, moment exponents, maps, dangerous noise and designs."""

import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from ..errors import InputError, located
from ..io.scenario import schema
from ..models.parameters import Selection
from ..models.status import reason_for
from ..numerics.arrays import require_count
from ..stability.boundary import StabilityMap, stability_map
from ..stability.criteria import Moment
from ..stability.criterion import AbstractCriterion
from ..stability.critical import critical_value
from ..stability.dangerous import most_dangerous_noise
from ..stability.design import stabilise
from ..stability.threshold import stability_margin
from .context import Context, Findings, Tables
from .criterion import check as check_criterion
from .criterion import criterion_of, state_judged
from .fit import fit_table
from .summaries.stability import (
    CriticalSummary,
    DangerousSummary,
    DesignSummary,
    ExploreSummary,
    MapSummary,
    MomentSummary,
)


def _table(context: Context) -> schema.Explore:
    table = context.scenario.document.explore
    if table is None or table == schema.Explore():
        raise InputError(
            "there is nothing to explore. Add [explore] with critical, moments, dangerous, map or"
            " design."
        )
    return table


def check(context: Context) -> None:
    table = _table(context)
    criterion, _ = criterion_of(context)
    # Moments have criteria of their own.
    if table.critical or table.dangerous or table.design or table.map:
        check_criterion(context)
    problem = context.problem
    setup = problem.setup()
    with located("explore"):
        for name in table.critical:
            _selected(context, [name])
        for moment in _moment_criteria(criterion, table.moments):
            moment.check(setup.model, setup.initial)
        if table.dangerous:
            names = problem.noise_names() if table.dangerous is True else table.dangerous
            if not _selected(context, names).names:
                raise InputError(
                    "the model has no sigma to vary. Name the parameters that set its noise."
                )
        if table.map:
            _check_map(context, table.map)
        if table.design:
            _check_design(context, table.design)


def _selected(context: Context, names: list[str]) -> Selection:
    problem = context.problem
    problem.require_variable(names)
    return Selection(names, problem.values)


def _check_map(context: Context, table: schema.Map) -> None:
    _selected(context, [table.x, table.y])
    if table.points is not None:
        require_count("map.points", table.points, 2)
    for name, (low, high) in ((table.x, table.x_range), (table.y, table.y_range)):
        if not low < high:
            raise InputError(f"the range of {name} is {low:g} to {high:g}. Give the lower first.")


def _check_design(context: Context, table: schema.Design) -> None:
    values = context.problem.values
    chosen = _selected(context, list(table.bounds))
    chosen.spread(table.weights, 1.0, "the weights")
    # Only the fit can tell whether what it estimates lies within the bounds.
    estimate = fit_table(context).estimate if context.fit_is_pending else []
    unsettled = Selection(estimate, values).labels(values)
    ranges = chosen.spread(table.bounds, [], "the bounds")
    entries = zip(chosen.labels(values), chosen.known(values), ranges, strict=True)
    for label, value, (low, high) in entries:
        is_inside = label in unsettled or (low <= value <= high and value > 0)
        if not (0 <= low <= high and is_inside):
            raise InputError(
                f"{label} is {value:g}, with the bounds {[low, high]}. A design needs a value"
                " above zero, inside [low, high]."
            )


def explore(context: Context) -> Findings:
    table = _table(context)
    criterion, key = criterion_of(context)
    convention = context.problem.setup().model.convention
    summary = ExploreSummary(criterion=criterion.name, convention=convention)
    tables: Tables = {}
    with located("explore"):
        if table.critical:
            summary.critical = _critical(context, criterion, table, key)
        if table.moments:
            summary.moments, tables["moments"] = _moments(context, criterion, table.moments, key)
        if table.dangerous:
            names = None if table.dangerous is True else table.dangerous
            summary.dangerous = _dangerous(context, criterion, names, key)
        if table.design:
            summary.design = _design(context, criterion, table.design, key)
        if table.map:
            summary.map, drawn = _map(context, criterion, table.map, key)
            tables |= drawn
    return Findings(summary, tables)


def _critical(
    context: Context, criterion: AbstractCriterion, table: schema.Explore, key: PRNGKeyArray
) -> dict[str, CriticalSummary]:
    progress = context.progress("critical values")
    summaries = {}
    for name in table.critical:
        found = critical_value(context.problem, criterion, name, alone=table.alone, key=key)
        side = "below" if found.stable_below else "above"
        summaries[name] = CriticalSummary(
            value=found.value,
            standard_error=found.standard_error,
            stable=None if found.value is None else side,
            reason=found.reason,
        )
        if progress:
            progress(len(summaries) / len(table.critical))
    return summaries


def _moment_criteria(criterion: AbstractCriterion, orders: list[float]) -> list[Moment]:
    about = state_judged(criterion)
    return [
        Moment(p, about=about, tolerance=criterion.tolerance, max_rounds=criterion.max_rounds)
        for p in orders
    ]


def _moments(
    context: Context, criterion: AbstractCriterion, orders: list[float], key: PRNGKeyArray
) -> tuple[MomentSummary, xr.Dataset]:
    """The moment Lyapunov function g(p) at the scenario's noise."""
    setup = context.problem.setup()
    progress = context.progress("moments")
    margins = []
    for number, moment in enumerate(_moment_criteria(criterion, orders)):
        own_key = jax.random.fold_in(key, number)
        margins.append(stability_margin(setup.model, moment, setup.initial, key=own_key))
        if progress:
            progress((number + 1) / len(orders))
    summary = MomentSummary(
        p=np.array(orders),
        exponent=np.array([each.value for each in margins]),
        standard_error=np.array([each.standard_error for each in margins]),
        reason=next(filter(None, (reason_for(each.status) for each in margins)), None),
    )
    columns = {"exponent": ("p", summary.exponent), "standard_error": ("p", summary.standard_error)}
    return summary, xr.Dataset(columns, {"p": orders})


def _dangerous(
    context: Context, criterion: AbstractCriterion, names: list[str] | None, key: PRNGKeyArray
) -> DangerousSummary:
    progress = context.progress("dangerous noise")
    found = most_dangerous_noise(
        context.problem, criterion, names=names, key=key, progress=progress
    )
    return DangerousSummary(
        sigma=found.sigma, norm=found.norm, standard_error=found.standard_error, reason=found.reason
    )


def _design(
    context: Context, criterion: AbstractCriterion, table: schema.Design, key: PRNGKeyArray
) -> DesignSummary:
    found = stabilise(
        context.problem,
        criterion,
        table.bounds,
        weights=table.weights,
        headroom=table.headroom,
        key=key,
        progress=context.progress("design"),
    )
    return DesignSummary(
        values=found.values,
        cost=found.cost,
        margin=found.margin,
        standard_error=found.standard_error,
        reason=found.reason,
    )


def _map(
    context: Context, criterion: AbstractCriterion, table: schema.Map, key: PRNGKeyArray
) -> tuple[MapSummary, Tables]:
    found = stability_map(
        context.problem,
        criterion,
        (table.x, table.x_range[0], table.x_range[1]),
        (table.y, table.y_range[0], table.y_range[1]),
        points=table.points,
        key=key,
        progress=context.progress("map"),
    )
    summary = MapSummary(
        names=found.names,
        x=found.x,
        y=found.y,
        margin=found.margin,
        margin_error=found.margin_error,
        boundaries=found.boundaries,
        regions=list(found.regions),
    )
    margins = xr.Dataset(
        {"margin": (("y", "x"), found.margin), "standard_error": (("y", "x"), found.margin_error)},
        {"x": found.x, "y": found.y},
        {"x_name": table.x, "y_name": table.y},
    )
    tables: Tables = {"map": margins}
    if found.boundaries:
        tables["boundary"] = _boundary(found.boundaries)
    if found.regions:
        tables["regions"] = _regions(found)
    return summary, tables


def _boundary(curves: list[np.ndarray]) -> xr.Dataset:
    x, y, error = np.vstack(curves).T
    curve = np.repeat(range(len(curves)), [len(each) for each in curves])
    columns = {"x": x, "y": y, "standard_error": error, "curve": curve}
    return xr.Dataset({name: ("point", values) for name, values in columns.items()})


def _regions(found: StabilityMap) -> xr.Dataset:
    holds = np.array(list(found.regions.values()))
    coordinates = {
        "x": np.linspace(found.x[0], found.x[-1], holds.shape[2]),
        "y": np.linspace(found.y[0], found.y[-1], holds.shape[1]),
        "theorem": list(found.regions),
    }
    return xr.Dataset({"holds": (("theorem", "y", "x"), holds)}, coordinates)
