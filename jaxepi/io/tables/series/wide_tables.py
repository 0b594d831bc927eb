"""Series from a table with one column for each time."""

import re
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.tables.grids import grids, plain
from jaxepi.io.tables.numbers import NumberReader, is_value, readings
from jaxepi.io.tables.table import HEADER_DEPTH, HeadedTable, table_under
from jaxepi.io.tables.times.columns import distinct, period_of
from jaxepi.io.tables.times.dates import are_dated, holds_dates, read_dates

from .base import FileLayout
from .rows import Reading, Rows, Track
from .selections import Selection, chosen_rows, filter_columns, table_for, wanted_rows

VALUE = "value"
"""What stands for the column of a wide table's series."""


def read_wide(content: bytes, layout: FileLayout, selections: Sequence[Selection]) -> Reading:
    """The cells of the rows of each of the `selections`."""
    if filter_columns(layout, selections):
        table = wanted_rows(table_for(content, layout, selections), layout, selections)
    else:
        table = _first_wide(content, layout)
    numbers = NumberReader(table.grid, layout.decimal, layout.missing)
    positions = _time_positions(table, layout)
    table = table.only([any(is_value(row[at]) for at in positions) for _, row in table.rows])
    table.require_rectangular()
    if not table.rows:
        raise InputError("no row has values. Check the key where.")
    heads = [table.header[at] for at in positions]
    names = np.array([f"column '{plain(head)}'" for head in heads], object)
    if holds_dates(heads, "", layout.style):
        times = read_dates(heads, layout.style, lambda index: names[index])
    else:
        times = numbers.column(heads, lambda index: names[index])
    _refuse_repeated(times, names)

    def bounds_in(index: int, selection: Selection) -> np.ndarray:
        cells = [table.rows[index][1][at] for at in positions]
        return numbers.bounds(
            cells, lambda i: f"{table.place(index)}, {names[i]}", selection.counts
        )

    def rows_of(selection: Selection) -> Rows:
        chosen = chosen_rows(table, selection)
        if len(chosen) > 1 and selection.ages is None:
            whose = f" for '{selection.name}'" if len(selections) > 1 else ""
            note(
                f"Added up {len(chosen)} rows of the wide table{whose}. Narrow the key where to"
                " take fewer."
            )
        track = Track(
            times=np.tile(times, len(chosen)),
            bounds=np.reshape([bounds_in(index, selection) for index in chosen], (-1, 2)),
            places=np.tile(names, len(chosen)),
        )
        describing = [at for at in range(len(table.header)) if at not in positions]
        rows = Rows(track, table, np.repeat(chosen, len(times)), describing)
        return rows.take(~np.isnan(track.times))

    return Reading(
        rows={each.name: rows_of(each) for each in selections},
        span=distinct(times),
        period=period_of(heads, layout.style),
    )


def _refuse_repeated(times: np.ndarray, names: np.ndarray) -> None:
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(times[order][1:] == times[order][:-1])
    if len(repeats):
        first, second = names[order[repeats[0] : repeats[0] + 2]]
        raise InputError(f"{first} and {second} have the same time. Delete or correct one.")


def _time_positions(table: HeadedTable, layout: FileLayout) -> list[int]:
    header = table.header
    dated = [at for at, known in enumerate(are_dated(header, layout.style)) if known]
    positions = dated or [at for at, cell in enumerate(header) if readings(cell)]
    if not positions:
        raise InputError(
            'no column is headed by a date. If times run down a column, use layout = "long".'
        )
    # A later heading that begins with a digit is a misspelt time, which must not go unnoticed.
    return [
        at
        for at in range(positions[0], len(header))
        if at in positions or re.match(r"\d", plain(header[at]))
    ]


def _first_wide(content: bytes, layout: FileLayout) -> HeadedTable:
    for grid in grids(content, layout.sheet, layout.encoding):
        for at, (_, row) in enumerate(grid.rows[:HEADER_DEPTH]):
            dated = sum(are_dated(row, layout.style))
            below = grid.rows[at + 1][1] if at + 1 < len(grid.rows) else []
            # The names of months may stand above the days.
            is_title = dated and sum(are_dated(below, layout.style)) > dated
            if dated + sum(map(bool, map(readings, row))) > 1 and not is_title:
                return table_under(grid, at)
    raise InputError(
        'no row has dates as column headings. If times run down a column, use layout = "long".'
    )
