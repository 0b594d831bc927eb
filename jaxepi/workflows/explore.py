"""`jaxepi explore`: critical values, moments, maps, dangerous noise, designs and branches."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError, located
from jaxepi.io.datasets import LabelledArrays
from jaxepi.io.scenario import schema
from jaxepi.models.selection import Selection
from jaxepi.models.status import reason_for
from jaxepi.numerics.arrays import require_count
from jaxepi.numerics.loops import stage
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.built_in import Moment
from jaxepi.stability.criteria.threshold import stability_margin
from jaxepi.stability.explore.boundary import stability_map
from jaxepi.stability.explore.branches import check_branch, equilibrium_branches
from jaxepi.stability.explore.critical import critical_value
from jaxepi.stability.explore.dangerous import most_dangerous_noise
from jaxepi.stability.explore.design import stabilise
from jaxepi.stability.search.recording import recording
from jaxepi.summaries.base import Findings, Tables
from jaxepi.summaries.stability import (
    CriticalSummary,
    DangerousSummary,
    DesignSummary,
    ExploreSummary,
    MomentSummary,
    of_branches,
    of_critical,
    of_map,
)

from .context import Context
from .criterion import check_criterion, criterion_of, state_judged


def _table(context: Context) -> schema.Explore:
    table = context.scenario.document.explore
    if table is None or table == schema.Explore():
        raise InputError(
            "there is nothing to explore. Add [explore] with critical, moments, dangerous, map,"
            " design or branch."
        )
    return table


def check(context: Context) -> None:
    table = _table(context)
    criterion, _ = _criterion(context)
    # Moments have criteria of their own.
    if _asks_criterion(table):
        check_criterion(context)
    problem = context.problem
    setup = problem.setup()
    with located("explore"):
        for name in table.critical:
            context.selected([name])
        for moment in _moment_criteria(criterion, table.moments) if criterion else ():
            moment.check(setup.model, setup.initial)
        if table.dangerous:
            names = problem.noise_names() if table.dangerous is True else table.dangerous
            if not context.selected(names).names:
                raise InputError(
                    "the model has no sigma to vary. Name the parameters that set its noise."
                )
        if table.map:
            _check_map(context, table.map)
        if table.design:
            _check_design(context, table.design)
    if table.branch:
        with located("explore.branch"):
            check_branch(problem, table.branch.of, _ends(table.branch))


def _ends(table: schema.Branch) -> tuple[float, float]:
    low, high = table.range
    return low, high


def _asks_criterion(table: schema.Explore) -> bool:
    return bool(table.critical or table.dangerous or table.design or table.map)


def _criterion(context: Context) -> tuple[AbstractCriterion | None, PRNGKeyArray | None]:
    """The scenario's criterion and its key. Branches alone need none."""
    table = _table(context)
    needed = _asks_criterion(table) or table.moments or context.scenario.document.threshold
    return criterion_of(context) if needed else (None, None)


def _axes(table: schema.Map) -> list[tuple[str, float, float]]:
    ranges = (table.x, table.x_range), (table.y, table.y_range)
    return [(name, low, high) for name, (low, high) in ranges]


def _check_map(context: Context, table: schema.Map) -> None:
    context.selected([table.x, table.y])
    if table.points is not None:
        require_count("map.points", table.points, 2)
    for name, low, high in _axes(table):
        if not low < high:
            raise InputError(f"the range of {name} is {low:g} to {high:g}. Give the lower first.")


def _check_design(context: Context, table: schema.Design) -> None:
    values = context.problem.values
    chosen = context.selected(list(table.bounds))
    chosen.spread(table.weights, 1.0, "the weights")
    # Only the fit can tell whether what it estimates lies within the bounds.
    fit = context.scenario.document.fit
    estimate = fit.estimate if fit and context.fit_is_pending else []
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
    criterion, key = _criterion(context)
    convention = context.problem.setup().model.convention
    summary = ExploreSummary(criterion=criterion and criterion.name, convention=convention)
    tables: Tables = {}
    with recording(context.checkpoint):
        if criterion is not None and key is not None:
            tables |= _add_questions(summary, context, criterion, key)
        if table.branch:
            with located("explore.branch"):
                branches = equilibrium_branches(
                    context.problem,
                    table.branch.of,
                    _ends(table.branch),
                    criterion=criterion,
                    key=key,
                    progress=context.progress("branches"),
                )
            found = of_branches(branches)
            summary.branch = found.summary.branch
            tables |= found.tables
    return Findings(summary, tables)


def _add_questions(
    summary: ExploreSummary, context: Context, criterion: AbstractCriterion, key: PRNGKeyArray
) -> Tables:
    """Add all that is asked about the criterion, and return its tables."""
    table = _table(context)
    problem = context.problem
    tables: Tables = {}
    with located("explore"):
        if table.critical:
            summary.critical = _critical(context, criterion, table, key)
        if table.moments:
            summary.moments, tables["moments"] = _moments(context, criterion, table.moments, key)
        if table.dangerous:
            names = None if table.dangerous is True else table.dangerous
            progress = context.progress("dangerous noise")
            worst = most_dangerous_noise(
                problem, criterion, names=names, key=key, progress=progress
            )
            summary.dangerous = DangerousSummary.copying(worst)
        if table.design:
            design = stabilise(
                problem,
                criterion,
                table.design.bounds,
                weights=table.design.weights,
                headroom=table.design.headroom,
                key=key,
                progress=context.progress("design"),
            )
            summary.design = DesignSummary.copying(design)
        if table.map:
            x, y = _axes(table.map)
            progress = context.progress("map")
            chart = of_map(
                stability_map(
                    problem, criterion, x, y, points=table.map.points, key=key, progress=progress
                )
            )
            summary.map = chart.summary.map
            tables |= chart.tables
    return tables


def _critical(
    context: Context, criterion: AbstractCriterion, table: schema.Explore, key: PRNGKeyArray
) -> dict[str, CriticalSummary]:
    progress = context.progress("critical values")
    summaries = {}
    for done, name in enumerate(table.critical):
        part = stage(progress, done / len(table.critical), (done + 1) / len(table.critical))
        summaries[name] = of_critical(
            critical_value(
                context.problem, criterion, name, alone=table.alone, key=key, progress=part
            )
        )
    return summaries


def _moment_criteria(criterion: AbstractCriterion, orders: list[float]) -> list[Moment]:
    about = state_judged(criterion)
    return [
        Moment(p, about=about, tolerance=criterion.tolerance, max_rounds=criterion.max_rounds)
        for p in orders
    ]


def _moments(
    context: Context, criterion: AbstractCriterion, orders: list[float], key: PRNGKeyArray
) -> tuple[MomentSummary, LabelledArrays]:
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
    return summary, LabelledArrays(columns, {"p": orders})
