"""Columns of dates in the common spellings, Excel serials, and ISO and MMWR weeks."""

import calendar
import datetime
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.tables.grids import Cell, plain
from jaxepi.io.tables.numbers import readings

from .date_orders import is_day_first, week_system
from .month_names import is_month, month_numbers
from .spellings import NUMERIC, WEEK, by_format, date_text, month_word, whole_month, worded_date
from .window import Window

Instant = datetime.datetime

_SERIAL_EPOCH = Instant(1899, 12, 30)
_SERIALS = (3_000, 80_000)
"""Excel's day numbers from 1908 to 2119. A smaller number is more likely a year or a count."""

_FIRST_SHORT_YEAR = 1969
"""Where the century of two-digit years begins if nothing else says, as in POSIX."""

_SUSPECT_YEAR = 2040
"""A two-digit year that is read as this or later was probably meant a century earlier."""

_LIKELY_YEARS = range(1970, 2065)
"""Numbers that spell dates in these years are seldom anything else."""

_YEAR_AND_COUNT = re.compile(
    r"(?P<year>(?:18|19|20)\d\d)(?:0[1-9]|[1-4]\d|5[0-3]|(?P<day>(?!000)[0-2]\d\d|3[0-6]\d))"
)
DATE_HEADING = re.compile("date|datum|fecha|^data", re.IGNORECASE)
_PERIOD_HEADING = re.compile(
    "week|month|period|ending|onset|report|semaine|semana|woche|settimana", re.IGNORECASE
)


@dataclass(frozen=True)
class DateStyle:
    """What the scenario says of a column of times.

    Attributes:
        dates: `day-first`, `month-first`, `excel`, `numbers`, or a `strptime` format.
        weeks: `iso` or `mmwr`.
        near: a date in the same century, for two-digit years.
        numbered: whether the scenario gives times of its own as numbers.
        window: outside it, a date that does not exist is left out instead of being refused.
    """

    dates: str | None = None
    weeks: str | None = None
    near: Instant | None = None
    numbered: bool = False
    window: Window = field(default_factory=Window)

    @property
    def pattern(self) -> str | None:
        return self.dates if self.dates and "%" in self.dates else None


class NoSuchDate(ValueError):
    """A day or a week that the calendar lacks, such as 30 February.

    Attributes:
        earliest: the first real date that may be later than it.
        latest: the last real date that may be earlier than it.
    """

    def __init__(
        self, reason: str, earliest: Instant, latest: Instant, of_week: bool = False
    ) -> None:
        super().__init__(reason)
        self.of_week = of_week
        self.earliest = earliest
        self.latest = latest


def are_dated(cells: Sequence[Cell], style: DateStyle) -> list[bool]:
    """Which cells are spelt as a date, a week or a month, rather than as a number or as text."""
    dated = {cell: _is_dated(cell, style) for cell in set(cells)}
    if not any(dated.values()) and not style.pattern:
        months = {cell: not readings(cell) and bool(whole_month(date_text(cell))) for cell in dated}
        # Among days or numbers, a cell such as March 2020 is a heading or a subtotal.
        if sum(months.values()) > sum(map(bool, map(readings, dated))):
            dated = months
    return [dated[cell] for cell in cells]


def _is_dated(cell: Cell, style: DateStyle) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Instant)
    text = date_text(cell)
    if style.pattern:
        word = month_word(text, style.pattern)
        # January has every day that any month has.
        fits = by_format(text, style.pattern, 1 if word else None) is not None
        return fits and (word is None or is_month(word))
    return bool(
        NUMERIC.fullmatch(text)
        or worded_date(text)
        or (WEEK.fullmatch(text) and not text.isdigit())
    )


def holds_dates(cells: Sequence[Cell], header: str, style: DateStyle) -> bool:
    """Whether a column of times holds dates, to judge by its `cells`, `header` and `style`."""
    if style.dates == "numbers":
        return False
    if style.dates or style.weeks or any(are_dated(cells, style)):
        return True
    _refuse_counts_within_years(cells)
    # Bare numbers are dates only if something says so and they lie in a range that dates do.
    dates = [_from_number(plain(cell)) for cell in set(cells)]
    if style.near is not None or DATE_HEADING.search(header):
        return all(dates)
    if not all(date and date.year in _LIKELY_YEARS for date in dates):
        return False
    if _PERIOD_HEADING.search(header) and not style.numbered:
        return True
    note(
        f"Times such as {plain(cells[0])} are read as plain numbers, though they look like dates"
        ' from a spreadsheet. Set dates = "excel" if they are, and dates = "numbers" if not.'
    )
    return False


def _refuse_counts_within_years(cells: Sequence[Cell]) -> None:
    """As plain numbers, 203052 and 203101 would lie 49 apart, though they are a week apart."""
    matches = [_YEAR_AND_COUNT.fullmatch(plain(cell)) for cell in dict.fromkeys(cells)]
    found = [match for match in matches if match]
    if len(found) < len(matches) or len({match["year"] for match in found}) < 2:
        return
    if all(match["day"] for match in found):
        kind = "day"
        remedy = 'dates = "%Y%j"'
    else:
        kind = "week or month"
        remedy = 'weeks = "iso" or "mmwr" for weeks, dates = "%Y%m" for months'
    raise InputError(
        f"times such as {found[0][0]} look like a year and its {kind}. Set {remedy}, or"
        ' dates = "numbers" if they are plain numbers.'
    )


def end_of_week(year: int, week: int, system: str) -> Instant:
    """The last day of a `week` of a `year`, in the `system` `"iso"` or `"mmwr"`."""
    from epiweeks import Week, Year

    name = "iso" if system == "iso" else "cdc"
    weeks = Year(year, name).totalweeks()
    if 1 <= week <= weeks:
        return Instant.combine(Week(year, week, name).enddate(), datetime.time())
    last = end_of_week(year, weeks, system)
    before_first = last - datetime.timedelta(weeks=weeks)
    day = datetime.timedelta(days=1)
    raise NoSuchDate(
        f"{year} has no {system} week {week}",
        earliest=(last if week == weeks + 1 else before_first) + day,
        latest=before_first if week == 0 else last,
        of_week=True,
    )


def day_of_month(year: int, month: int, day: int | None = None) -> Instant:
    """That `day` of the `month`, or by default its last."""
    if not 1 <= month <= 12:
        raise NoSuchDate(f"there is no month {month}", Instant(year, 1, 1), Instant(year, 12, 31))
    last = Instant(year, month, calendar.monthrange(year, month)[1])
    if day is None or 1 <= day <= last.day:
        return last.replace(day=day or last.day)
    raise NoSuchDate(f"that month has no day {day}", earliest=last.replace(day=1), latest=last)


def checked_date(read: Callable[[], Instant], style: DateStyle, what: str) -> Instant | None:
    """The date that `read` gives, or `None` if there is no such date and it is not wanted anyway.

    `what` names the place and the text in a message.
    """
    try:
        return read()
    except (ValueError, OverflowError) as error:
        if isinstance(error, NoSuchDate) and style.window.excludes(error.earliest, error.latest):
            note(f"{what} is no date ({error}). It lies outside from and to, and is left out.")
            return None
        key = ", or the key weeks" if isinstance(error, NoSuchDate) and error.of_week else ""
        raise InputError(f"{what} is no date ({error}). Correct it{key}.") from error


def read_dates(
    cells: Sequence[Cell],
    style: DateStyle,
    place: Callable[[int], str],
    others: Iterable[Cell] = (),
) -> np.ndarray:
    """The date in each of the `cells`. It is NaT where `checked_date` leaves one out.

    Args:
        cells: a column, or the headings of a wide table.
        place: names the cell at an index, in messages.
        others: cells of the same column that are not wanted, but may show how dates are written.
    """
    firsts: dict[Cell, int] = {}
    for index, cell in enumerate(cells):
        firsts.setdefault(cell, index)
    texts = [date_text(cell) for cell in firsts]
    indices = list(firsts.values())

    def first_place(at: int) -> str:
        return place(indices[at])

    day_first = is_day_first(texts, style.dates, first_place, others)
    weeks = None if style.pattern else week_system(texts, style.weeks, first_place)
    months = month_numbers({word for text in texts if (word := month_word(text, style.pattern))})

    def date_of(cell: Cell, text: str) -> Instant:
        if isinstance(cell, Instant):
            return cell
        if found := _parsed(text, style, day_first, weeks, months):
            return found
        raise ValueError(f"its spelling is unknown; {format_advice(style, plain(cell))}")

    dates: dict[Cell, Instant | None] = {}
    for (cell, index), text in zip(firsts.items(), texts, strict=True):
        what = f"{place(index)}: '{plain(cell)[:40]}'"
        dates[cell] = checked_date(functools.partial(date_of, cell, text), style, what)
    short = next((at for at, text in enumerate(texts) if _has_short_year(text)), None)
    guessed = None if short is None or style.near else dates[cells[indices[short]]]
    if short is not None and guessed and guessed.year >= _SUSPECT_YEAR:
        note(
            f"{first_place(short)}: read the two-digit year as {guessed.year}. A date as [time]"
            " start sets the century."
        )
    return np.array([dates[cell] for cell in cells], "datetime64[s]")


def format_advice(style: DateStyle, example: str) -> str:
    """What to do about an `example` that cannot be read as a date."""
    garbled = "" if example.isascii() else ", and set the key encoding if its letters look wrong"
    if style.pattern:
        return f'it does not fit dates = "{style.pattern}", so change or remove that key{garbled}'
    return f'give the format of the dates, as in dates = "%d %B %Y"{garbled}'


def _parsed(
    text: str, style: DateStyle, day_first: bool, weeks: str | None, months: Mapping[str, int]
) -> Instant | None:
    if style.pattern:
        return by_format(text, style.pattern, months.get(month_word(text, style.pattern) or ""))
    if match := NUMERIC.fullmatch(text):
        first, _, middle, last = match.groups()[:4]
        if len(first) == 4:
            year, month, day = first, middle, last
        elif day_first:
            day, month, year = first, middle, last
        else:
            month, day, year = first, middle, last
        return _instant(full_year(year, style), int(month), int(day), match)
    if match := worded_date(text):
        year = full_year(match["year"], style)
        return _instant(year, months[match["month"]], int(match["day"]), match)
    if match := whole_month(text):
        return day_of_month(int(match["year"]), months[match["month"]])
    if (match := WEEK.fullmatch(text)) and (not text.isdigit() or (style.weeks and len(text) == 6)):
        year = int(match[1])
        number = int(match[3])
        return end_of_week(year, number, weeks) if weeks else day_of_month(year, number)
    return _from_number(text)


def _from_number(text: str) -> Instant | None:
    if re.fullmatch(r"[12]\d{7}", text):
        return by_format(text, "%Y%m%d")
    if re.fullmatch(r"\d{4,5}(?:[.,]\d+)?", text):
        days = float(text.replace(",", "."))
        if _SERIALS[0] < days < _SERIALS[1]:
            return _SERIAL_EPOCH + datetime.timedelta(seconds=round(days * 86_400))
    return None


def _instant(year: int, month: int, day: int, match: re.Match[str]) -> Instant:
    *clock, half = match.groups()[-4:]
    hour, minute, second = (int(part or 0) for part in clock)
    if half:
        hour = hour % 12 + (12 if half == "pm" else 0)
    return day_of_month(year, month, day).replace(hour=hour, minute=minute, second=second)


def _has_short_year(text: str) -> bool:
    numeric = NUMERIC.fullmatch(text)
    worded = worded_date(text)
    return bool(
        (numeric and len(numeric[1]) < 4 and len(numeric[4]) < 4)
        or (worded and len(worded["year"]) < 4)
    )


def full_year(text: str, style: DateStyle) -> int:
    """The year that `text` spells, perhaps with two digits."""
    if len(text) > 2:
        return int(text)
    earliest = _FIRST_SHORT_YEAR if style.near is None else style.near.year - 50
    return earliest + (int(text) - earliest) % 100
