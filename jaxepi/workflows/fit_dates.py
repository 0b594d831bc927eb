"""Estimated times of curves and events, as dates."""

import numpy as np

from jaxepi.calibration.data.calendars import DAY
from jaxepi.calibration.result import Fit
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.expressions.quantities import Role
from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.selection import Selection
from jaxepi.summaries.calibration import DateSummary

_FARTHEST = 1e11
"""In seconds from the start, about 3,000 years. An interval that reaches further is open."""


def estimated_dates(scenario: Scenario, found: Fit) -> dict[str, DateSummary]:
    """Each estimated time by its label, if the scenario's clock has dates."""
    clock = scenario.clock
    if clock.epoch is None:
        return {}
    times = _times(scenario)
    selection = found.fitted.selection
    dates = {}
    for name, (whole, _, _) in zip(selection.names, selection.parts, strict=True):
        if whole not in times:
            continue
        labels = Selection([name], scenario.problem.values).labels(scenario.problem.values)
        entries = zip(
            found.estimate[name].ravel(), found.interval[name].reshape(-1, 2), strict=True
        )
        for label, (estimate, (low, high)) in zip(labels, entries, strict=True):
            dates[label] = DateSummary(
                estimate=_date(clock, estimate), interval=(_date(clock, low), _date(clock, high))
            )
    return dates


def _times(scenario: Scenario) -> set[str]:
    """The values that stand alone as a time. In `start + lag`, one of the two is a duration."""
    quantities = scenario.problem.blueprint.quantities.values()
    return {
        each.key if each.is_value else str(each.given).strip()
        for each in quantities
        if each.role is Role.TIME
    }


def _date(clock: Clock, time: float) -> str | None:
    """To the nearest day or, on a clock that counts hours, to the minute."""
    if not abs(time) * clock.seconds < _FARTHEST:
        return None
    instant = clock.instants(time)
    if clock.seconds < DAY:
        return str(instant.astype("datetime64[m]"))
    return str((instant + np.timedelta64(DAY // 2, "s")).astype("datetime64[D]"))
