"""`[data]`: the file of observations."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from ....calibration.calendars import Calendar
from ....calibration.data import Data as Observed
from ....errors import InputError, located, unknown
from ...files import Files
from ...tables import cleaning
from ...tables.grids import folded
from ...tables.line_lists import COUNT, Limit, count_cases
from ...tables.series import Series, read_long, read_wide
from ..clock import Clock, moment
from ..forms import Moment
from .base import SeriesFile

_ROUNDING = 1e-9
"""A row may lie outside the run by this share of the times' size, as they are rounded."""


class Data(SeriesFile):
    """The file of observations, and how to read it."""

    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    layout: Literal["long", "wide"] = "long"
    cumulative: list[str] = []
    revisions: Literal["keep", "zero", "missing", "backfill"] = "keep"
    missing_where: dict[str, object] = {}
    combine: Literal["sum", "count"] | None = None


def read_series(table: Data, columns: Sequence[str], files: Files, clock: Clock) -> Series:
    """The series of `columns`: in order, with gaps marked, differenced, and cut to its window."""
    names = {folded(name): name for name in columns}
    for name in table.cumulative:
        if folded(name) not in names:
            raise unknown("column in data.cumulative:", name, columns)
    cumulative = [names[folded(name)] for name in table.cumulative]
    if table.layout == "wide" and list(columns) != ["value"]:
        raise InputError(
            'the one series of a wide table is called value. Set column = "value" in [[observe]].'
        )
    with located("data.file"):
        content = files.read(table.file)
    with located(table.file):
        layout = dataclasses.replace(
            table.series_layout(clock.epoch), missing_where=table.missing_where
        )
        if table.combine == "count":
            _check_line_list(table, columns)
            series = count_cases(content, layout, *_span_of_cases(table))
        elif table.layout == "wide":
            series = read_wide(content, layout)
        else:
            series = read_long(content, layout, columns)
        if not series.dated and np.isnan(series.times).any():
            raise InputError(
                f"{series.rows[np.argmax(np.isnan(series.times))]} has no time. Give it one."
            )
        series = cleaning.in_order(series, table.combine)
    inside = _window(series, table)
    # The row before the window gives the first difference. No other row outside it has a say in
    # whether the series is regular.
    used = inside | (np.append(inside[1:], False) & bool(cumulative))

    def differences(series: Series, revisions: str) -> Series:
        with located(table.file):
            filled = cleaning.with_gaps_filled(series.take(used))
        return cleaning.differenced(filled, cumulative, revisions).take(_window(filled, table))

    raw = differences(series, "keep")
    cleaning.report(raw, cumulative, table.revisions)
    if table.revisions == "backfill":
        series = cleaning.backfilled(series, cumulative)
    return raw if table.revisions == "keep" else differences(series, table.revisions)


def _check_line_list(table: Data, columns: Sequence[str]) -> None:
    if table.layout == "wide" or table.cumulative:
        raise InputError(
            'combine = "count" reads a line list, with one row for each case. Remove layout and'
            " cumulative, or that key."
        )
    if list(columns) != [COUNT]:
        raise InputError(
            f'the one series of a line list is called {COUNT}. Set column = "{COUNT}" in'
            " [[observe]]."
        )


def _span_of_cases(table: Data) -> list[Limit]:
    limits = {"from": table.first, "to": table.last}
    return [None if each is None else moment(each, f"data.{key}") for key, each in limits.items()]


def _window(series: Series, table: Data) -> np.ndarray:
    inside = np.ones(len(series.times), bool)
    for key, value, test in (
        ("from", table.first, np.greater_equal),
        ("to", table.last, np.less_equal),
    ):
        if value is not None:
            limit = moment(value, f"data.{key}")
            if isinstance(limit, float) == series.dated:
                kind = "date" if series.dated else "number"
                raise InputError(
                    f"data.{key} is {value}, but the file's times are {kind}s. Give a {kind}."
                )
            inside &= test(series.times, limit)
    if not inside.any():
        span = f"{cleaning.time_label(series, 0)} to {cleaning.time_label(series, len(inside) - 1)}"
        raise InputError(f"no row lies between data.from and data.to. The file runs from {span}.")
    return inside


def as_data(series: Series, file: str, clock: Clock) -> Observed:
    """The `series` that was read from `file`, on the model's `clock`."""
    times = clock.time(series.times, f"the time in {file}")
    rows = [
        f"{file}, {row} ({cleaning.time_label(series, at)})" for at, row in enumerate(series.rows)
    ]
    end = np.inf if clock.end is None else clock.end
    slack = _ROUNDING * max(1.0, abs(clock.start), np.abs(times).max())
    if (outside := (times < clock.start - slack) | (times > end + slack)).any():
        span = clock.labels([clock.start, *([] if clock.end is None else [clock.end])])
        raise InputError(
            f"{rows[int(np.argmax(outside))]} lies outside the span from time.start to time.end "
            f"({' to '.join(map(str, span))}). Widen the span, or choose rows with data.from and "
            "data.to."
        )
    calendar = None if clock.epoch is None else Calendar(clock.epoch, clock.seconds)
    return Observed(times, series.values, clock.start, rows, calendar=calendar)
