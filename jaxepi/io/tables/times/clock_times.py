"""Times of day that only say when a day's row was written."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.calibration.data.calendars import DAY
from jaxepi.errors import note
from jaxepi.io.tables.series.base import Rules
from jaxepi.io.tables.series.rows import Rows
from jaxepi.io.tables.series.selections import Selection
from jaxepi.io.tables.series.strata import coded, strata_of

from .spacing import days_of, steps_between

_LEAST_DRIFT = DAY // 4
"""Equal gaps that differ from whole days by less than this are a daily report that drifts."""

_FULL = 0.75
"""Rows within a day are at fixed hours if this share of those hours have one."""


def without_time_of_day(rows: Mapping[str, Rows], rules: Rules, sums: bool) -> Mapping[str, Rows]:
    """The `rows` dated by their day, if there is one a day and its time of day varies.

    Only the rows within the window decide that. With `sums`, rows are to be added up, so each
    place may have its own row each day.
    """
    inside = [each.take(rules.window.holds(each.track.times)) for each in rows.values()]
    times = np.unique(np.concatenate([each.track.times for each in inside]))
    if times.dtype.kind != "M" or len(times) < 2 or _have_own_rhythm(times):
        return rows
    days = np.unique(days_of(times))
    is_routine = rules.fills_zeros or _are_routine(days)
    if len(np.unique(times - days_of(times))) == 1 or not is_routine:
        return rows
    if not all(_has_one_a_day(each, sums) for each in inside):
        if not are_at_fixed_hours(times):
            note(
                "Some days have several times, which are unevenly spaced, and each is a row of its"
                ' own. For counts of new cases, every = "day" in [data] adds up each day\'s rows.'
            )
        return rows
    note("There is one row a day, at a time of day that varies. Each is dated by its day alone.")
    return {name: each.at(_days_where_single(each, sums)) for name, each in rows.items()}


def _have_own_rhythm(times: np.ndarray) -> bool:
    """Whether they are evenly spaced, and by nothing like whole days, as by 1 or by 36 hours."""
    gaps = np.unique(np.diff(times).astype(int))
    if len(gaps) != 1:
        return False
    days = max(1, round(gaps[0] / DAY))
    return bool(abs(gaps[0] - days * DAY) >= _LEAST_DRIFT or gaps[0] % DAY == 0)


def _are_routine(days: np.ndarray) -> bool:
    """Whether the `days` are those of a regular report, and not of samples taken now and then."""
    gaps = np.diff(days).astype(float)
    months = days.astype("datetime64[M]").astype(float)
    return len(days) > 1 and bool(
        gaps.min() == DAY or steps_between(days.astype(float)) is not None or np.diff(months).all()
    )


def _has_one_a_day(rows: Rows, sums: bool) -> bool:
    days = days_of(rows.track.times)
    if len(np.unique(days)) == len(np.unique(rows.track.times)):
        return True
    if not sums:
        return False
    strata = strata_of(rows.at(days))
    # A column such as "hour" or "shift" names the times of a day, and not places.
    clocks = coded(rows.track.times - days)
    names_hours = coded(strata.codes, clocks).max() == strata.codes.max() == clocks.max()
    return strata.separate and not (names_hours and are_at_fixed_hours(np.unique(rows.track.times)))


def _days_where_single(rows: Rows, sums: bool) -> np.ndarray:
    """The day of each row, or its time if its day has several, as one outside the window may."""
    times = rows.track.times
    days, counts = np.unique(days_of(np.unique(times)), return_counts=True)
    return np.where(sums | np.isin(days_of(times), days[counts == 1]), days_of(times), times)


def are_at_fixed_hours(times: np.ndarray) -> bool:
    """Whether distinct `times` in order divide each day evenly, as hourly rows do."""
    steps = steps_between(times.astype(float))
    if steps is None:
        return False
    step = int(np.diff(times).min().astype(int))
    return step < DAY and DAY % step == 0 and bool(len(steps) >= _FULL * steps.sum())


def by_day(rows: Rows, selection: Selection, sums: bool) -> Rows:
    """The `rows` dated by day, unless at fixed hours. Running totals keep each day's last row."""
    times = rows.track.times
    days = days_of(times)
    if (times == days).all() or are_at_fixed_hours(np.unique(times)):
        return rows
    if not selection.cumulative:
        return rows.at(days)
    parts: Sequence[np.ndarray] = [strata_of(rows.at(days)).codes] if sums else []
    groups = coded(days, *parts)
    latest = np.zeros(groups.max() + 1, np.int64) + times.min().astype(np.int64)
    np.maximum.at(latest, groups, times.astype(np.int64))
    return rows.at(days).take(times.astype(np.int64) == latest[groups])
