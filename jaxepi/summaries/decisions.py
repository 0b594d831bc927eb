"""Plans over a fit's draws and over time, and the summary of `control`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.calibration.data.calendars import DAY, Calendar
from jaxepi.calibration.data.series import Data
from jaxepi.io.datasets import LabelledArrays

from .base import (
    Findings,
    Named,
    Number,
    Numbers,
    Record,
    Summary,
    Tables,
    Times,
    time_labels,
    timeline,
)
from .data import of_data
from .ensembles import CourseSummary, OverDrawsSummary, SweepSummary, of_comparison

if TYPE_CHECKING:
    from jaxepi.decisions.control.result import Control
    from jaxepi.decisions.courses import Course
    from jaxepi.decisions.projection import OverDraws, Projection

_ByPlan = Mapping[str, Mapping[str, "OverDraws"]]
_PERIODS = {7: "week", 30: "month", 30.5: "month", 31: "month", 365: "year"}
_Series = Mapping[str, Mapping[str, "Course"]]


class JudgedSummary(Record):
    mean: Numbers
    standard_error: Numbers
    step_error: Numbers
    interval: Numbers | None


class LimitSummary(JudgedSummary):
    most: Numbers
    price: Numbers
    price_error: Numbers


class ControlSummary(Summary):
    """The keys are the attributes of `Control`, but for these.

    Attributes:
        limits: each limited outcome's mean under the plan.
        limit_details: the same with its errors, its limit and the price of that.
        dates: those of the `values` that are times, if the scenario has dates.
    """

    values: Named | None
    dates: dict[str, Times] = {}
    labels: dict[str, list[str]]
    minimise: str
    objective: Number
    standard_error: Number
    step_error: Number
    interval: Numbers | None
    baseline: JudgedSummary
    change: JudgedSummary
    limits: Named
    limit_details: dict[str, LimitSummary]
    budgets: dict[str, LimitSummary]
    converged: bool
    starts: Numbers
    agreeing: int
    reason: str | None
    nearest: Named | None
    uncertainties: list[str]
    at_fitted_values: bool = False
    series_time: Times = []
    series: dict[str, dict[str, CourseSummary]] = {}


def add_draws(found: Findings[SweepSummary], levels: _ByPlan, differences: _ByPlan) -> None:
    """Add each plan's outcomes and differences over a fit's draws to a comparison."""
    plans: Any = found.summary.interventions
    for part, by_plan in (("outcomes", levels), ("difference", differences)):
        for plan, outcomes in by_plan.items():
            for name, each in outcomes.items():
                getattr(plans[plan], part)[name].over_draws = OverDrawsSummary.of(each)
    table: Any = found.tables.get("interventions")
    if table is None:
        return
    numbers = np.array(
        [
            [
                [own[name].mean, *own[name].interval, levels[plan][name].chance_lowest]
                for name in table.coordinates["outcome"]
            ]
            for plan, own in differences.items()
        ]
    )
    columns = {
        title: (("intervention", "outcome"), numbers[..., at])
        for at, title in enumerate(("over_draws", "low", "high", "chance_lowest"))
    }
    found.tables["interventions"] = table._replace(variables={**table.variables, **columns})


def add_series(
    found: Findings[SweepSummary] | Findings[ControlSummary],
    times: np.ndarray,
    series: _Series,
    uncertainties: list[str],
    data: Data | None,
    calendar: Calendar | None,
    unit: str | None,
) -> None:
    """Add the `series` under each plan, and any `data` beside them. `unit` is that of time."""
    columns = list(next(iter(series.values())))
    found.summary.uncertainties = uncertainties
    if not columns:
        return
    found.summary.series_time = time_labels(times, calendar)
    found.summary.series = {
        plan: {name: CourseSummary.copying(each) for name, each in own.items()}
        for plan, own in series.items()
    }
    arrays = {
        key: (
            ("plan", "column", "time"),
            [[getattr(each, key) for each in own.values()] for own in series.values()],
        )
        for key in ("mean", "standard_error", "low", "high")
    }
    labels = {"plan": list(series), "column": columns, **timeline(times, calendar)}
    periods = [each.period for each in next(iter(series.values())).values()]
    labels["per"] = "column", [_per(period, calendar, unit) for period in periods]
    attributes = {"uncertainties": " ".join(uncertainties), "time_unit": unit or ""}
    found.tables["plans"] = LabelledArrays(arrays, labels, attributes)
    if data is not None:
        found.tables["history"] = of_data(data).tables["series"]


def _per(period: float | None, calendar: Calendar | None, unit: str | None) -> str:
    """The unit of a count over a `period`, such as `per week`."""
    if period is None:
        return ""
    if calendar is not None:
        period, unit = period * calendar.seconds / DAY, "day"
    if unit == "day" and (named := _PERIODS.get(round(period, 2))):
        return f"per {named}"
    unit = unit or "time unit"
    return f"per {unit}" if np.isclose(period, 1) else f"per {period:.3g} {unit}s"


def of_projection(result: "Projection") -> Findings[SweepSummary]:
    found = of_comparison(result.at_estimate)
    found.summary.at_fitted_values = True
    add_draws(found, result.outcomes, result.differences)
    data = result.data
    add_series(found, result.times, result.series, result.uncertainties, data, data.calendar, None)
    return found


def of_control(
    result: "Control", calendar: Calendar | None = None, unit: str | None = None
) -> Findings[ControlSummary]:
    """`unit` is that of time."""
    calendar = calendar or (result.data.calendar if result.data else None)
    values = result.values or result.nearest or {}
    summary = ControlSummary.copying(
        result,
        baseline=JudgedSummary.copying(result.baseline),
        change=JudgedSummary.copying(result.change),
        limits={name: each.mean for name, each in result.limits.items()},
        limit_details={name: LimitSummary.copying(x) for name, x in result.limits.items()},
        budgets={name: LimitSummary.copying(x) for name, x in result.budgets.items()},
        series={},
    )
    if calendar is not None:
        # To the nearest day, or to the minute if time is counted in hours.
        grain = (DAY if calendar.seconds >= DAY else 60) / calendar.seconds
        times = {name: grain * np.round(values[name].ravel() / grain) for name in result.time_names}
        summary.dates = {name: time_labels(each, calendar) for name, each in times.items()}
    found = Findings(summary, _plan_tables(result, calendar, unit))
    if result.times is not None:
        shared = result.uncertainties, result.data, calendar, unit
        add_series(found, result.times, result.series, *shared)
    return found


def _plan_tables(result: "Control", calendar: Calendar | None, unit: str | None) -> Tables:
    values = result.values or result.nearest or {}
    owners = [name for name, x in values.items() for _ in range(x.size)]
    entries = [label for name in values for label in result.labels[name]]
    columns = {
        title: ("row", np.concatenate([x.ravel() for x in each.values()]))
        for title, each in (("best", values), ("baseline", result.given))
    }
    rows = {"name": ("row", owners), "entry": ("row", entries)}
    tables: Tables = {"values": LabelledArrays(columns, rows)}
    lines = {
        name if len(old.T) == 1 else f"{name}[{at}]": (old[:, at], new[:, at])
        for name, (_, old, new) in result.curves.items()
        for at in range(len(old.T))
    }
    if lines:
        times = next(iter(result.curves.values()))[0]
        labels = {"column": list(lines), "plan": ["baseline", "best"], **timeline(times, calendar)}
        arrays = {"mean": (("column", "plan", "time"), list(lines.values()))}
        tables["curves"] = LabelledArrays(arrays, labels, {"time_unit": unit or ""})
    return tables
