"""Series from a table whose times run down a column."""

import re
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.tables.grids import plain
from jaxepi.io.tables.numbers import NumberReader, censored, is_value
from jaxepi.io.tables.table import HeadedTable
from jaxepi.io.tables.times.columns import (
    all_times,
    distinct,
    have_times,
    read_times,
    spelt_period,
    time_columns,
)
from jaxepi.io.tables.times.dates import format_advice

from . import identifiers
from .base import FileLayout
from .rows import Reading, Rows, Track
from .selections import Selection, chosen_rows, table_for, wanted_rows


def read_long(
    content: bytes,
    layout: FileLayout,
    selections: Sequence[Selection],
    *,
    intervals: bool = True,
    whole_span: bool = False,
) -> Reading:
    """The rows of each of the `selections`.

    Args:
        intervals: whether a cell such as `<5` is allowed.
        whole_span: whether the times of the rows that are not wanted are needed too.
    """
    time_headings = time_columns(layout)
    columns = [each.column for each in selections]
    whole = table_for(content, layout, selections, *time_headings, *columns, *layout.missing_where)
    numbers = NumberReader(whole.grid, layout.decimal, layout.missing)
    table = _without_remarks(wanted_rows(whole, layout, selections), layout, columns, numbers)
    table.require_rectangular()
    times = read_times(table, layout, numbers, whole)
    period = spelt_period(table, layout)
    table = table.only(~np.isnan(times))
    times = times[~np.isnan(times)]
    void = np.zeros(len(times), bool)
    for name, value in layout.missing_where.items():
        void |= table.matching(name, value)
    read = {table.index(name) for name in (*time_headings, *columns)}
    describing = [at for at in range(len(table.header)) if at not in read]

    def rows_of(selection: Selection) -> Rows:
        chosen = chosen_rows(table, selection)
        column = table.cells(selection.column)
        cells = [column[index] for index in chosen]

        def place(index: int) -> str:
            return table.place(chosen[index], selection.column)

        if intervals:
            _refuse_codes(selection.column, [plain(cell) for cell in cells], numbers)
            bounds = numbers.bounds(cells, place, selection.counts)
        else:
            bounds = np.repeat(numbers.column(cells, place)[:, None], 2, axis=1)
        bounds[void[chosen]] = np.nan
        places = np.array([table.place(index) for index in chosen], object)
        track = Track(times[chosen], bounds, places)
        return Rows(track, table, chosen, describing, table.index(selection.column))

    return Reading(
        rows={each.name: rows_of(each) for each in selections},
        span=all_times(whole, layout, numbers) if whole_span else distinct(times),
        period=period,
    )


def _refuse_codes(column: str, texts: Sequence[str], numbers: NumberReader) -> None:
    """Refuse a column of words, whose first cell would otherwise be blamed as a bad number."""
    filled = [text for text in dict.fromkeys(texts) if not numbers.is_missing(text)]
    if len(filled) > 1 and not any(map(is_value, filled)):
        raise InputError(
            f"column '{column}' has no numbers: '{filled[0][:40]}' is not a number, nor is any"
            f" other of its cells. Check the column. {identifiers.ADVICE}"
        )


def _without_remarks(
    table: HeadedTable, layout: FileLayout, columns: Sequence[str], numbers: NumberReader
) -> HeadedTable:
    """Drop units, notes and totals: rows without a time. One that looks like data is an error."""
    heading = time_columns(layout)[0]
    stamps = table.cells(heading)
    positions = [table.index(name) for name in columns]
    timed = have_times(table, layout)
    if not any(timed):
        example = plain(stamps[0])[:40] if stamps else ""
        such_as = f", such as '{example}'" if stamps else ""
        raise InputError(
            f"no row has a time in column '{heading}'{such_as}. Check the column; or else"
            f" {format_advice(layout.style, example)}."
        )
    last = len(timed) - 1 - timed[::-1].index(True)
    for index in (index for index, known in enumerate(timed) if not known):
        text = plain(stamps[index])
        values = [table.rows[index][1][at] for at in positions]
        # Under a row of units, such as 0-100, there may be an interval that is no value.
        counted = [cell for cell in values if is_value(cell) and (index or not censored(cell))]
        if not counted or text.startswith("#"):
            continue
        labelled = re.search(r"[^\W\d]{3}", text) and not re.search(r"\d", text)
        if index < last or not (labelled or numbers.is_missing(text)):
            raise InputError(
                f"{table.place(index, heading)}: '{text[:40]}' is not a time, yet the row has"
                " values. Correct it, or delete the row."
            )
        note(f"Left out {table.place(index)} ('{text[:40]}'), which has values but no time.")
    return table.only(timed)
