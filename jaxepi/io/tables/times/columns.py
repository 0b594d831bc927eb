"""The time of each row of a table, from one column or from several."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io.tables.grids import Cell, plain
from jaxepi.io.tables.numbers import NumberReader, readings
from jaxepi.io.tables.series.base import FileLayout
from jaxepi.io.tables.table import HeadedTable

from .dates import (
    DateStyle,
    Instant,
    are_dated,
    checked_date,
    day_of_month,
    end_of_week,
    full_year,
    holds_dates,
    read_dates,
)
from .month_names import is_month, month_numbers
from .spellings import WEEK, date_text, whole_month

_MONTH_HEADING = re.compile(r"month|monat|maand|mois|(?<![a-z])(mon?|mm|mes|mese)(?![a-z])|月")
_DAY_HEADING = re.compile(r"day|dd?|tag|jour|dia|dag|giorno")


def time_columns(layout: FileLayout) -> list[str]:
    if layout.time is None:
        raise InputError(
            "the key time is missing. Name the column of times, or the year and the week."
        )
    return [layout.time] if isinstance(layout.time, str) else list(layout.time)


def have_times(table: HeadedTable, layout: FileLayout) -> list[bool]:
    """Which rows have a date or a number in their first column of times."""
    stamps = table.cells(time_columns(layout)[0])
    dated = are_dated(stamps, layout.style)
    return [known or bool(readings(cell)) for cell, known in zip(stamps, dated, strict=True)]


def read_times(
    table: HeadedTable, layout: FileLayout, numbers: NumberReader, whole: HeadedTable
) -> np.ndarray:
    """The time of each row: a number, or a `datetime64`.

    It is NaT for a date that does not exist and lies outside the window. The `whole` table, with
    the rows that are not wanted, may show how dates are written.
    """
    first, *others = time_columns(layout)
    if others:
        return _from_parts(table, [first, *others], layout.style)
    cells = table.cells(first)

    def place(index: int) -> str:
        return table.place(index, first)

    if holds_dates(cells, first, layout.style):
        return read_dates(cells, layout.style, place, whole.cells(first))
    times = numbers.column(cells, place)
    if np.isnan(times).any():
        raise InputError(f"{table.place(int(np.isnan(times).argmax()))} has no time. Give it one.")
    return times


def all_times(whole: HeadedTable, layout: FileLayout, numbers: NumberReader) -> np.ndarray:
    """The distinct times in a table, whichever rows are wanted."""
    stamps = zip(*(whole.cells(name) for name in time_columns(layout)), strict=True)
    filled = whole.only([not any(map(numbers.is_missing, cells)) for cells in stamps])
    return distinct(read_times(filled.only(have_times(filled, layout)), layout, numbers, whole))


def distinct(times: np.ndarray) -> np.ndarray:
    """The `times` in order, each once, and without any that do not exist."""
    return np.unique(times[~np.isnan(times)])


def spelt_period(table: HeadedTable, layout: FileLayout) -> str | None:
    """`"week"` or `"month"`, if the times are spelt as such."""
    first, *others = time_columns(layout)
    if len(others) == 1:
        return "month" if _are_months(others[0], table.cells(others[0]), layout.style) else "week"
    return None if others else period_of(table.cells(first), layout.style)


def period_of(cells: Sequence[Cell], style: DateStyle) -> str | None:
    """`"week"` or `"month"`, if all the `cells` are spelt as such."""
    if style.pattern:
        return None if re.search("%[djUWVcx]", style.pattern) else "month"
    texts = [date_text(cell) for cell in set(cells)]
    if all(WEEK.fullmatch(text) and (len(text) == 6 or not text.isdigit()) for text in texts):
        return "week" if style.weeks or "w" in texts[0] else "month"
    return "month" if all(map(whole_month, texts)) else None


def _are_months(heading: str, cells: Sequence[Cell], style: DateStyle) -> bool:
    if _MONTH_HEADING.search(date_text(heading)) or style.dates == "%Y-%m":
        return True
    word = date_text(cells[0]).rstrip(".")
    return word.isalpha() and is_month(word)


def _are_misordered(first: str, second: str) -> bool:
    """Whether these headings are plainly not those of a year and a month."""
    not_year = _DAY_HEADING.fullmatch(first) or _MONTH_HEADING.search(first)
    return bool(not_year or _DAY_HEADING.fullmatch(second) or "week" in second)


def _from_parts(table: HeadedTable, names: Sequence[str], style: DateStyle) -> np.ndarray:
    """Dates from a year and a week, from a year and a month, or from a year, a month and a day."""
    if len(names) == 3 and _are_misordered(*map(date_text, names[:2])):
        raise InputError(f"time is {list(names)}. Name the year, the month and the day, in order.")
    monthly = len(names) == 3 or _are_months(names[1], table.cells(names[1]), style)
    if not monthly and style.weeks is None:
        raise InputError(
            'time names a year and a week. Say which kind: weeks = "iso" or "mmwr". If'
            f" '{names[1]}' holds months, set dates = \"%Y-%m\"."
        )
    columns = [[date_text(cell).rstrip(".") for cell in table.cells(name)] for name in names]
    words = {text for text in columns[1] if monthly and text.isalpha()}
    months = month_numbers(words)

    def read(parts: tuple[str, ...]) -> Instant:
        year, *rest = (months.get(text) or _whole(text) for text in parts)
        year = full_year(str(year), style)
        if monthly:
            return day_of_month(year, *rest)
        return end_of_week(year, rest[0], style.weeks or "iso")

    dates: dict[tuple[str, ...], Instant | None] = {}
    stamps = list(zip(*columns, strict=True))
    for index, parts in enumerate(stamps):
        if parts not in dates:
            what = f"{table.place(index)}: '{' '.join(parts)[:40]}'"
            dates[parts] = checked_date(functools.partial(read, parts), style, what)
    return np.array([dates[parts] for parts in stamps], "datetime64[s]")


def _whole(text: str) -> int:
    """The number in a cell such as 7, 7.0, 2,020 or W07."""
    meanings = readings(re.sub(r"^(k?w|m) ?(?=\d)", "", text)).values()
    whole = [number for number in meanings if number.is_integer()]
    if not whole:
        raise ValueError(f"'{plain(text)[:20]}' is not a whole number")
    return int(whole[0])
