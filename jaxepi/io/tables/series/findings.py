"""Warnings about a finished series that may not be what its author takes it for."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxepi.errors import note
from jaxepi.io.tables.grids import folded
from jaxepi.io.tables.numbers import censored
from jaxepi.io.tables.times.spacing import Scale, days_of
from jaxepi.io.tables.times.window import time_label

from .base import Series
from .rows import Rows
from .selections import Selection

_LEAST_RISES = 10
"""New counts often rise a few times in a row, but seldom this often with no fall."""
_BEGINNING = re.compile(
    r"start|begin|commenc|first|from|(?<![a-z])(?:w.?c|of|ab)(?![a-z])|d[ée]but|inicio|inizio",
    re.IGNORECASE,
)
"""Words by which a heading says that its dates begin their periods."""


def _looks_accumulated(changes: np.ndarray) -> bool:
    """Counts rise without a fall for as long as an epidemic grows, but do not level off so."""
    rises = int(np.count_nonzero(changes))
    if rises < _LEAST_RISES or (changes < 0).any():
        return False
    return rises >= 2 * _LEAST_RISES or bool(changes[-3:].mean() < changes.max() / 4)


def note_findings(series: Series, selections: Sequence[Selection], heading: object) -> None:
    """Point out a series that is wholly missing, holds intervals, or looks misdescribed.

    `heading` is that of its times.
    """
    for selection in selections:
        name = selection.name
        values = series.values[name]
        if np.isnan(values).all():
            note(
                f"Every value of '{name}' is missing. Check its column, the rows chosen, and the"
                " keys missing and missing_where."
            )
        if name in series.upper:
            _note_intervals(series, name)
        changes = np.diff(values[~np.isnan(values)])
        if selection.events and _looks_accumulated(changes):
            note(
                f"Column '{name}' never falls, yet is observed as new events. If it is a running"
                " total, list it under data.cumulative."
            )
    if any(each.events for each in selections) and _begin_months(series):
        note(
            "The rows are dated by the first of each month, but a row's period ends at its date:"
            f" {time_label(series.times[1])} is compared with the month before it. If each row"
            ' holds the month that it begins, set every = "month" in [data], which dates it by its'
            " last day."
        )
    elif any(each.events for each in selections) and _begin_weeks(series, heading):
        note(
            f"The heading '{heading}' suggests that each week is dated by its first day, but a"
            f" row's period ends at its date: {time_label(series.times[1])} is compared with the"
            ' week before it. Set every = "week" in [data], with weeks = "mmwr" if they begin on'
            " Sundays, which dates each by its last day."
        )


def _begin_weeks(series: Series, heading: object) -> bool:
    if not series.dated or len(series.times) < 2 or not isinstance(heading, str):
        return False
    weekly = np.diff(series.times).min() == np.timedelta64(7, "D")
    return bool(weekly and _BEGINNING.search(heading) and not re.search("(?i)end", heading))


def _begin_months(series: Series) -> bool:
    if not series.dated or len(series.times) < 2:
        return False
    days = days_of(series.times)
    scale = Scale.of(days)
    return scale == Scale("M", offset=0) and np.diff(scale.numbers(days)).min() == 1


def _note_intervals(series: Series, name: str) -> None:
    rows = np.flatnonzero(~np.isnan(series.upper[name]))
    least = series.values[name][rows[0]]
    most = series.upper[name][rows[0]]
    example = f"{least:g} to {most:g}" if np.isfinite(most) else f"{least:g} or more"
    note(
        f"{len(rows)} value(s) of '{name}' are intervals, because the file has censored cells. The"
        f" first is {example}, at {time_label(series.times[int(rows[0])])}."
    )


def note_hidden_intervals(series: Series, missing: Sequence[object], rows: Iterable[Rows]) -> None:
    """Point out a mark among the `missing` that is an interval, if one of the `rows` has it."""
    marks = [folded(mark) for mark in missing if censored(str(mark))]
    if not marks or not any(np.isnan(values).any() for values in series.values.values()):
        return
    blank = (each.table.rows[at][1] for each in rows for at in set(each.origins[~each.track.known]))
    cells = set(map(folded, {cell for row in blank for cell in row}))
    if used := [mark for mark in marks if mark in cells]:
        note(
            f"'{used[0]}' is listed under missing, so every such cell, and every sum with one, is"
            " missing. Remove it from that list, and they become intervals instead."
        )
