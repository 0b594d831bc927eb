"""`[data]`: the file of observations."""

import dataclasses
import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from jaxepi.calibration.data.calendars import DAY
from jaxepi.calibration.data.series import Data as Observed
from jaxepi.errors import InputError, UnknownName, located, note
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock, moment
from jaxepi.io.scenario.document import ONE_TABLE, SEVERAL_FILES, SEVERAL_TABLES
from jaxepi.io.scenario.forms import Moment
from jaxepi.io.tables.grids import grids
from jaxepi.io.tables.series import findings
from jaxepi.io.tables.series.base import FileLayout, Rules, Series
from jaxepi.io.tables.series.cleaning import cleaned
from jaxepi.io.tables.series.identifiers import is_called_identifier
from jaxepi.io.tables.series.line_lists import COUNT, read_cases
from jaxepi.io.tables.series.long_tables import read_long
from jaxepi.io.tables.series.publications import by_publication
from jaxepi.io.tables.series.rows import Reading
from jaxepi.io.tables.series.selections import Selection
from jaxepi.io.tables.series.wide_tables import VALUE, read_wide
from jaxepi.io.tables.table import HEADER_DEPTH
from jaxepi.io.tables.times.dates import are_dated
from jaxepi.io.tables.times.spacing import Scale, days_of
from jaxepi.io.tables.times.window import Window, time_label

from .base import GrownTable, SeriesFile
from .columns import Observe

_START = "start"
"""As `from`, it takes the rows after `time.start`."""
_MOST_DATES = 9
"""A row of a long table, or of a line list, holds no more dates."""
_WHOLE_PERIOD = 0.999
"""Times in a file are rounded."""
_SHORT_MONTH = 0.9
"""A calendar month may be this much shorter than the next."""
_ROUNDING = 1e-9
"""A row may lie outside the run by this share of the times' size, as they are rounded."""


class Data(SeriesFile, GrownTable):
    """The file of observations, and how to read it."""

    added_keys: ClassVar[tuple[str, ...]] = ("as_of",)
    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    layout: Literal["long", "wide"] = "long"
    cumulative: list[str] = []
    revisions: Literal["keep", "zero", "missing", "backfill"] = "keep"
    missing_where: dict[str, object] = {}
    combine: Literal["sum", "count"] | None = None
    absent: Literal["missing", "zero"] | None = None
    every: Literal["day", "week", "month"] | None = None
    as_of: str | None = None

    def window(self, clock: Clock) -> Window:
        """`from` and `to`. A bare date as `to` takes in the whole of its day."""
        if self.first != _START:
            first = None if self.first is None else moment(self.first, "data.from")
        elif clock.epoch is None:
            first = clock.start + _ROUNDING * max(1.0, abs(clock.start))
        else:
            first = clock.epoch + np.timedelta64(1, "s")
        last = None if self.last is None else moment(self.last, "data.to")
        has_clock = isinstance(self.last, datetime.datetime) or re.search(
            r"\d[T ]\d", str(self.last)
        )
        if isinstance(last, np.datetime64) and not has_clock:
            last += np.timedelta64(DAY - 1, "s")
        return Window(first, last)


class DataFiles(Data):
    """Several files of observations that are read alike. Each has its own times."""

    file: Annotated[list[str], Field(min_length=1)]  # pyright: ignore[reportGeneralTypeIssues]


def _kind_of(given: object) -> str:
    if isinstance(given, list):
        return SEVERAL_TABLES
    file = given.get("file") if isinstance(given, dict) else getattr(given, "file", None)
    return SEVERAL_FILES if isinstance(file, list) else ONE_TABLE


DataTables = Annotated[
    Annotated[Data, Tag(ONE_TABLE)]
    | Annotated[DataFiles, Tag(SEVERAL_FILES)]
    | Annotated[list[Data], Tag(SEVERAL_TABLES)],
    Discriminator(_kind_of),
]


def with_cases_counted(table: Data | None, columns: Sequence[Observe]) -> list[Observe]:
    """The `columns`, where in a line list one of the cases' identifiers stands for their count."""
    is_line_list = table is not None and table.combine == "count"
    return [
        each.model_copy(update={"column": COUNT})
        if is_line_list and is_called_identifier(each.column)
        else each
        for each in columns
    ]


def read_series(table: Data, selections: Sequence[Selection], files: Files, clock: Clock) -> Series:
    """The `selections` from the file: in order, with gaps marked, and cut to their window."""
    _check_kind(table, selections)
    rules = Rules(
        window=table.window(clock),
        combine="sum" if table.layout == "wide" else table.combine,
        absent=table.absent,
        every=table.every,
        weeks=table.weeks,
        revisions=table.revisions,
    )
    with located("data.file"):
        content = files.read(table.file)
    with located(table.file):
        layout = table.series_layout(clock, rules.window)
        layout = dataclasses.replace(layout, missing_where=table.missing_where)
        reading = _read(table, content, layout, selections)
        stood = by_publication(reading, layout, table.as_of) if table.as_of else []
        reading = stood[-1][1] if stood else reading
        series = _after_start(cleaned(reading, selections, rules), table, selections, clock)
        series = dataclasses.replace(series, publications=_publications(stood, selections, rules))
    findings.note_hidden_intervals(series, table.missing, reading.rows.values())
    findings.note_findings(series, selections, None if table.every else table.time)
    return _within_last_day(series, table, clock)


def _publications(
    stood: Sequence[tuple[object, Reading]], selections: Sequence[Selection], rules: Rules
) -> list[tuple[object, Series]]:
    """The series in each publication that has rows to take. The newest has been remarked on."""
    with warnings.catch_warnings(action="ignore"):
        return [
            (date, cleaned(reading, selections, rules))
            for date, reading in stood
            if any(rules.window.holds(rows.track.times).any() for rows in reading.rows.values())
        ]


def _after_start(
    series: Series, table: Data, selections: Sequence[Selection], clock: Clock
) -> Series:
    """With `from = "start"`, leave out a first total that reaches back before the start."""
    if table.first != _START or len(series.times) < 3 or not any(x.events for x in selections):
        return series
    first, second = clock.time(series.times[:2], f"the time in {table.file}")
    is_monthly = Scale.of(series.times).unit == "M"
    if first - clock.start >= (_SHORT_MONTH if is_monthly else _WHOLE_PERIOD) * (second - first):
        return series
    note(
        f"The row at {time_label(series.times[0])} totals a time that begins before time.start, so"
        f" it is left out. To use it, start at {clock.labels([2 * first - second])[0]}."
    )
    return series.only(np.arange(len(series.times)) > 0)


def _read(
    table: Data, content: bytes, layout: FileLayout, selections: Sequence[Selection]
) -> Reading:
    whole_span = table.absent == "zero"
    if table.combine == "count":
        return read_cases(content, layout, selections, whole_span)
    if table.layout == "wide":
        return read_wide(content, layout, selections)
    try:
        return read_long(content, layout, selections, whole_span=whole_span)
    except UnknownName as error:
        if error.what == "column" and error.name == COUNT:
            raise InputError(f'{error} If each row is one case, set combine = "count".') from error
        if error.what == "column" and _is_wide(content, layout):
            raise InputError(
                f'it has a column for each date. Set layout = "wide" and column = "{VALUE}" and, '
                f'for running totals, cumulative = ["{VALUE}"].'
            ) from error
        raise


def _is_wide(content: bytes, layout: FileLayout) -> bool:
    grid = next(grids(content, layout.sheet, layout.encoding))
    top = grid.rows[:HEADER_DEPTH]
    return any(sum(are_dated(row, layout.style)) > _MOST_DATES for _, row in top)


def _check_kind(table: Data, selections: Sequence[Selection]) -> None:
    """Refuse keys and columns that a line list or a wide table does not have."""
    if table.combine == "count" and (table.layout == "wide" or table.cumulative):
        raise InputError(
            'combine = "count" reads a line list, with one row for each case. Remove layout and'
            " cumulative, or that key."
        )
    if table.as_of and (table.combine == "count" or table.layout == "wide"):
        raise InputError(
            "as_of needs a long table of counts, with a row for each time and publication. Make"
            " one, or remove that key."
        )
    if table.combine == "count" or table.layout == "wide":
        kind, column = ("wide table", VALUE) if table.layout == "wide" else ("line list", COUNT)
        if {each.column for each in selections} != {column}:
            raise InputError(
                f'the column of a {kind} is called {column}. Set column = "{column}" in'
                " [[observe]], and tell several series apart with its key where."
            )


def _within_last_day(series: Series, table: Data, clock: Clock) -> Series:
    """The `series` without its rows after the end of the run, if `to` names that same day."""
    last = table.window(clock).last
    if clock.end is None or clock.epoch is None or not isinstance(last, np.datetime64):
        return series
    end = clock.instants(clock.end)
    kept = series.times <= end
    if kept.all() or not kept.any() or days_of(end) != days_of(np.array(last)):
        return series
    note(
        f"{np.count_nonzero(~kept)} row(s) on the day of data.to lie after time.end, and are left "
        "out. To use them, end a day later."
    )
    return series.only(kept)


def in_model_time(series: Series, file: str, clock: Clock) -> Observed:
    """The `series` that was read from `file`, on the model's `clock`."""
    times = clock.time(series.times, f"the time in {file}")
    named = zip(series.rows, series.times, strict=True)
    rows = [f"{file}, {row} ({time_label(time)})" for row, time in named]
    end = np.inf if clock.end is None else clock.end
    slack = _ROUNDING * max(1.0, abs(clock.start), np.abs(times).max())
    if (outside := (times < clock.start - slack) | (times > end + slack)).any():
        span = clock.labels([clock.start, *([] if clock.end is None else [clock.end])])
        raise InputError(
            f"{rows[int(np.argmax(outside))]} lies outside the span from time.start to time.end "
            f"({' to '.join(map(str, span))}). Widen the span, or choose rows with data.from and "
            "data.to."
        )
    publications = {
        float(clock.time(np.asarray(date), "data.as_of")): in_model_time(
            then.only(then.times <= series.times[-1]), file, clock
        )
        for date, then in series.publications
    }
    return Observed(
        times,
        series.values,
        clock.start,
        rows,
        upper=series.upper,
        calendar=clock.calendar,
        beside=series.beside,
        publications=publications,
    )
