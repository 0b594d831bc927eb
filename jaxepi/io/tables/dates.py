"""Columns of times: numbers, dates in the common spellings, Excel serials, ISO and MMWR weeks."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...errors import InputError, note
from .grids import Cell, plain

Instant = datetime.datetime

_CLOCK = (
    r"(?:[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d:?\d\d)?)?"
)
_NUMERIC = re.compile(rf"(\d{{1,4}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{1,4}})\.?{_CLOCK}")
_WEEK = re.compile(r"(\d{4})[-/ _]?(k?w|ew)?[- ]?(\d{1,2})")
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAMED = [
    re.compile(rf"{_WEEKDAY}{order}{_CLOCK}")
    for order in (
        rf"{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
    )
]
_SERIAL_EPOCH = Instant(1899, 12, 30)
_SERIALS = (3_000, 80_000)
"""Excel's day numbers from 1908 to 2119. A smaller number is more likely a year or a count."""

_FIRST_SHORT_YEAR = 1969
"""Where the century of two-digit years begins if nothing else says, as in POSIX."""

_SUSPECT_YEAR = 2040
"""A two-digit year that is read as this or later was probably meant a century earlier."""


@dataclass(frozen=True)
class DateStyle:
    """What the scenario says of a column of times.

    Attributes:
        dates: `day-first`, `month-first`, `excel`, `numbers`, or a `strptime` format.
        weeks: `iso` or `mmwr`.
        near: a date in the same century, for two-digit years.
    """

    dates: str | None = None
    weeks: str | None = None
    near: Instant | None = None


def is_dated(cell: Cell, style: DateStyle) -> bool:
    """Whether a cell is spelt as a date or a week, rather than as a plain number or as text."""
    if not isinstance(cell, str):
        return isinstance(cell, Instant)
    text = plain(cell).lower()
    if style.dates and "%" in style.dates:
        return _by_format(text, style.dates) is not None
    return bool(
        _NUMERIC.fullmatch(text) or _named(text) or (_WEEK.fullmatch(text) and not text.isdigit())
    )


def holds_dates(cells: Sequence[Cell], header: str, style: DateStyle) -> bool:
    """Whether a column of times holds dates, to judge by its `cells`, `header` and `style`."""
    if style.dates == "numbers":
        return False
    if style.dates or style.weeks or any(is_dated(cell, style) for cell in cells):
        return True
    # Bare numbers are dates only if something says so and they lie in a range that dates do.
    said = style.near is not None or re.search("date|datum|fecha|^data", header.casefold())
    return bool(said) and all(_from_number(plain(cell)) is not None for cell in cells)


def end_of_week(year: int, week: int, system: str) -> Instant:
    """The last day of a `week` of a `year`, in the `system` `"iso"` or `"mmwr"`."""
    from epiweeks import Week

    last = Week(year, week, "iso" if system == "iso" else "cdc").enddate()
    return Instant.combine(last, datetime.time())


def read_dates(
    cells: Sequence[Cell], style: DateStyle, place: Callable[[int], str]
) -> list[Instant]:
    """The date in each of the `cells`. `place(i)` names a cell in messages."""
    texts = [plain(cell).lower() for cell in cells]
    day_first = _day_first(texts, style, place)
    weeks = _week_system(texts, style, place)
    dates = []
    for index, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        try:
            found = cell if isinstance(cell, Instant) else _one(text, style, day_first, weeks)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{place(index)}: '{plain(cell)}' is no date ({error}). Correct it."
            ) from error
        if found is None:
            raise InputError(
                f"{place(index)}: cannot read '{plain(cell)[:40]}' as a date. Correct it, or give "
                'its format, as in dates = "%d %B %Y".'
            )
        dates.append(found)
    short = next((i for i, text in enumerate(texts) if _has_short_year(text)), None)
    if short is not None and style.near is None and dates[short].year >= _SUSPECT_YEAR:
        note(
            f"{place(short)}: read the two-digit year as {dates[short].year}. A date as [time]"
            " start sets the century."
        )
    return dates


def _one(text: str, style: DateStyle, day_first: bool, weeks: str | None) -> Instant | None:
    if style.dates and "%" in style.dates:
        return _by_format(text, style.dates)
    if match := _NUMERIC.fullmatch(text):
        first, _, middle, last = match.groups()[:4]
        if len(first) == 4:
            year, month, day = first, middle, last
        elif day_first:
            day, month, year = first, middle, last
        else:
            month, day, year = first, middle, last
        return _instant(_year(year, style), int(month), int(day), match)
    if match := _named(text):
        month = next(n for n, name in enumerate(_MONTHS, 1) if name.startswith(match["month"]))
        return _instant(_year(match["year"], style), month, int(match["day"]), match)
    if (match := _WEEK.fullmatch(text)) and (
        not text.isdigit() or (style.weeks and len(text) == 6)
    ):
        year = int(match[1])
        number = int(match[3])
        if weeks:
            return end_of_week(year, number, weeks)
        return Instant(year, number, calendar.monthrange(year, number)[1])
    return _from_number(text)


def _named(text: str) -> re.Match[str] | None:
    matches = (pattern.fullmatch(text) for pattern in _NAMED)
    return next(
        (m for m in matches if m and any(name.startswith(m["month"]) for name in _MONTHS)), None
    )


def _by_format(text: str, pattern: str) -> Instant | None:
    try:
        return Instant.strptime(text, pattern).replace(tzinfo=None)
    except (ValueError, re.error):
        return None


def _from_number(text: str) -> Instant | None:
    if re.fullmatch(r"[12]\d{7}", text):
        return _by_format(text, "%Y%m%d")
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
    return Instant(year, month, day, hour, minute, second)


def _has_short_year(text: str) -> bool:
    numeric = _NUMERIC.fullmatch(text)
    named = _named(text)
    return bool(
        (numeric and len(numeric[1]) < 4 and len(numeric[4]) < 4)
        or (named and len(named["year"]) < 4)
    )


def _year(text: str, style: DateStyle) -> int:
    if len(text) > 2:
        return int(text)
    earliest = _FIRST_SHORT_YEAR if style.near is None else style.near.year - 50
    return earliest + (int(text) - earliest) % 100


def _day_first(texts: Sequence[str], style: DateStyle, place: Callable[[int], str]) -> bool:
    if style.dates:
        return style.dates != "month-first"
    matches = [(i, m) for i, m in enumerate(map(_NUMERIC.fullmatch, texts)) if m and len(m[1]) < 4]
    by_day = next((i for i, m in matches if int(m[1]) > 12), None)
    by_month = next((i for i, m in matches if int(m[3]) > 12), None)
    if by_day is not None and by_month is not None:
        raise InputError(
            f"{place(by_day)} has the day first ('{texts[by_day]}'), and {place(by_month)} the"
            f" month ('{texts[by_month]}'). Write them alike, best as YYYY-MM-DD."
        )
    # Nobody who writes dates with full stops puts the month first.
    ambiguous = next((i for i, m in matches if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if by_day is None and by_month is None and ambiguous is not None:
        raise InputError(
            f"{place(ambiguous)}: '{texts[ambiguous]}' is ambiguous, and no other row shows whether"
            ' the day or the month comes first. Set dates = "day-first" or dates = "month-first".'
        )
    return by_month is None


def _week_system(texts: Sequence[str], style: DateStyle, place: Callable[[int], str]) -> str | None:
    """`None` if a cell such as 2020-03 is a month."""
    matches = [
        (i, m) for i, m in enumerate(map(_WEEK.fullmatch, texts)) if m and not m[0].isdigit()
    ]
    if style.weeks or not matches or (style.dates and "%" in style.dates):
        return style.weeks
    if any(m[2] for _, m in matches):
        return "mmwr" if any(m[2] == "ew" for _, m in matches) else "iso"
    if max(int(m[3]) for _, m in matches) == 12 and len({m[1] for _, m in matches}) > 1:
        return None
    index = matches[0][0]
    raise InputError(
        f"{place(index)}: '{texts[index]}' is ambiguous. For weeks, set weeks = \"iso\" or "
        'weeks = "mmwr"; for months, dates = "%Y-%m".'
    )
