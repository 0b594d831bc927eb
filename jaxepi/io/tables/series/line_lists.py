"""A line list, with one row for each case."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.tables.grids import Cell, plain
from jaxepi.io.tables.numbers import NumberReader, readings
from jaxepi.io.tables.table import HeadedTable
from jaxepi.io.tables.times.columns import (
    all_times,
    distinct,
    have_times,
    read_times,
    spelt_period,
    time_columns,
)
from jaxepi.io.tables.times.spacing import days_of

from .base import FileLayout
from .identifiers import is_called_count, is_called_identifier
from .rows import Reading, Rows, Track
from .selections import Selection, chosen_rows, is_total, passing, table_for

COUNT = "count"
"""What stands for the column of a line list's series."""

_UNIT = re.compile(r"[(\[].*[)\]]|\W+")

_MOSTLY_DISTINCT = 0.5
"""A column of identifiers with fewer distinct values than this share names places, not cases."""


def read_cases(
    content: bytes, layout: FileLayout, selections: Sequence[Selection], whole_span: bool
) -> Reading:
    """The cases of each of the `selections`, as rows with the value 1, dated by their day.

    The span is that of the cases that pass the file's filter, or with `whole_span` of all cases.
    """
    time_headings = time_columns(layout)
    if layout.missing_where:
        raise InputError("a line list has no missing values. Leave cases out with where.")
    whole = table_for(content, layout, selections, *time_headings)
    numbers = NumberReader(whole.grid, layout.decimal, layout.missing)
    table = _without_remarks(whole.where(layout.where), layout)
    table.require_rectangular()
    table = _with_times(table, time_headings, selections, numbers)
    times = read_times(table, layout, numbers, whole)
    period = spelt_period(table, layout)
    table = table.only(~np.isnan(times))
    times = _whole_times(times[~np.isnan(times)])
    if times.dtype.kind != "M" and (broken := times != np.round(times)).any():
        place = table.place(int(broken.argmax()), time_headings[0])
        raise InputError(
            f"{place}: {times[broken][0]:g} is not whole, so the cases cannot be counted by period."
            " Give dates, or whole days or weeks."
        )
    _note_doubts(table)

    def rows_of(selection: Selection) -> Rows:
        chosen = chosen_rows(table, selection)
        places = np.full(len(chosen), "the count of cases", object)
        return Rows(Track(times[chosen], np.ones((len(chosen), 2)), places), table, chosen, ())

    return Reading(
        rows={each.name: rows_of(each) for each in selections},
        span=distinct(_whole_times(all_times(whole, layout, numbers)) if whole_span else times),
        period=period,
    )


def _whole_times(times: np.ndarray) -> np.ndarray:
    return days_of(times) if times.dtype.kind == "M" else times


def _without_remarks(table: HeadedTable, layout: FileLayout) -> HeadedTable:
    """Drop comments, units, notes and totals, which are no cases."""

    def is_remark(row: list[Cell]) -> bool:
        texts = [text for text in map(plain, row) if text]
        first = texts[0] if texts else ""
        is_sentence = len(texts) == 1 and len(first.split()) > 2 and len(table.header) > 1
        is_marked = first.startswith(("#", "`")) or ": " in f"{first} "
        are_units = all(_UNIT.fullmatch(text) for text in texts)
        return is_marked or is_sentence or are_units or is_total(first)

    rows = zip(table.rows, have_times(table, layout), strict=True)
    return table.only([timed or not is_remark(row) for (_, row), timed in rows])


def _with_times(
    table: HeadedTable,
    time_headings: Sequence[str],
    selections: Sequence[Selection],
    numbers: NumberReader,
) -> HeadedTable:
    """Leave out the cases whose time is blank, or a word such as unknown, and say so."""

    def is_given(cells: tuple[Cell, ...]) -> bool:
        return not any(map(numbers.is_missing, cells)) and bool(re.search(r"\d", plain(cells[0])))

    stamps = list(zip(*(table.cells(name) for name in time_headings), strict=True))
    given = {cells: is_given(cells) for cells in set(stamps)}
    timed = np.array([given[cells] for cells in stamps], bool)
    if not timed.any():
        raise InputError(f"no case has a time in column '{time_headings[0]}'. Check the column.")
    wanted = np.any([passing(table, each.where) for each in selections], axis=0)
    if (undated := wanted & ~timed).any():
        note(
            f"{undated.sum()} of {wanted.sum()} cases have no time, and are left out. The first is"
            f" at {table.place(int(undated.argmax()))}."
        )
    return table.only(timed)


def _note_doubts(table: HeadedTable) -> None:
    """Point out signs that a row is not one case."""
    for at, heading in enumerate(map(plain, table.header)):
        cells = [row[at] for _, row in table.rows]
        if is_called_count(heading) and any(
            set(readings(cell).values()) - {1} for cell in set(cells)
        ):
            note(
                f"Each row is counted as one case, though the file has a column '{heading}'. If"
                " that holds numbers of cases, observe it instead, and remove the key combine."
            )
        if is_called_identifier(heading):
            uses = collections.Counter(filter(None, map(plain, cells)))
            repeated = [name for name, count in uses.items() if count > 1]
            if repeated and len(uses) > _MOSTLY_DISTINCT * len(cells):
                note(
                    f"{len(repeated)} value(s) of '{heading}' are in more than one row, such as"
                    f" '{repeated[0][:40]}'. Each row is counted as a case."
                )
