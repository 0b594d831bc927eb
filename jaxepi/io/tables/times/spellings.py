"""The ways in which one cell may spell a date."""

import datetime
import functools
import re

from jaxepi.io.tables.grids import Cell, plain

from .month_names import is_month, is_weekday, without_accents

_CLOCK = (
    r"(?:[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?"
    r"(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
NUMERIC = re.compile(rf"(\d{{1,4}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{1,4}})\.?{_CLOCK}")
WEEK = re.compile(r"(\d{4})[-/ _]?(k?w|ew)?[- ]?(\d{1,2})")

_WORD = r"[^\W\d_]+"
_WEEKDAY = rf"(?:(?P<weekday>{_WORD})(?:-feira)?\.?,? (?:den |le )?)?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|er|\.?o|\.)?"
_MONTH = rf"(?:de |d['’])?(?P<month>{_WORD})\.?"
_YEAR = r"(?:del? )?(?P<year>\d{4}|\d\d)(?: ?(?:r|г|р|года|року)\.?)?"
_NAMED = [
    re.compile(rf"{_WEEKDAY}{order}{_CLOCK}")
    for order in (
        rf"{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})\.?[-/ ]{_MONTH}[-/ ]{_DAY}",
    )
]
_WHOLE_MONTH = [
    re.compile(rf"{_MONTH},?[-/ ](?:del? )?(?P<year>\d{{4}})"),
    re.compile(rf"(?P<year>\d{{4}})\.?[-/ ]{_MONTH}"),
]
_EAST_ASIAN = re.compile(r"^(\d{4}) ?[年년] ?(\d{1,2}) ?[月월] ?(\d{1,2}) ?[日일]")


def date_text(cell: Cell) -> str:
    """A cell as the patterns here take it."""
    return without_accents(_EAST_ASIAN.sub(r"\1-\2-\3", plain(cell)))


def worded_date(text: str) -> re.Match[str] | None:
    """The `day`, `month` and `year` of a date whose month is a word."""
    for pattern in _NAMED:
        match = pattern.fullmatch(text)
        if match and is_month(match["month"]) and is_weekday(match["weekday"] or "monday"):
            return match
    return None


def whole_month(text: str) -> re.Match[str] | None:
    """The `month` and `year` of a text such as March 2020."""
    matches = (pattern.fullmatch(text) for pattern in _WHOLE_MONTH)
    return next((match for match in matches if match and is_month(match["month"])), None)


def month_word(text: str, pattern: str | None) -> str | None:
    """The name of the month in a date, which has the `strptime` `pattern` if there is one."""
    match = (
        _words_of(pattern).fullmatch(text) if pattern else worded_date(text) or whole_month(text)
    )
    word = match.groupdict().get("month") if match else None
    return word.rstrip(".") if word else None


def by_format(text: str, pattern: str, month: int | None = None) -> datetime.datetime | None:
    """The date that `text` spells in a `strptime` `pattern`, if it does.

    `strptime` knows the names of one language only. So where the number of the `month` is given,
    it takes the place of the name, and the name of a weekday is left out.
    """
    pattern = _literals_as_text(pattern)
    if month and (match := _words_of(pattern).fullmatch(text)):
        for name in sorted(match.groupdict(), key=match.start, reverse=True):
            number = f"<{month}>" if name == "month" else ""
            text = text[: match.start(name)] + number + text[match.end(name) :]
        pattern = re.sub("%[Aa]", "", re.sub("%[Bb]", "<%m>", pattern))
    try:
        return datetime.datetime.strptime(text, pattern).replace(tzinfo=None)
    except (ValueError, re.error):
        return None


@functools.cache
def _literals_as_text(pattern: str) -> str:
    """The `pattern` with its own letters changed as `date_text` changes those of a cell."""
    pattern = re.sub(r"^%Y ?[年년] ?%m ?[月월] ?%d ?[日일]", "%Y-%m-%d", pattern)
    pieces = re.split("(%.)", pattern)
    return "".join(each if each.startswith("%") else without_accents(each) for each in pieces)


@functools.cache
def _words_of(pattern: str) -> re.Pattern[str]:
    """Finds the `month` and the `weekday` in a text with this `strptime` `pattern`."""
    unused = {"%b": "month", "%a": "weekday"}
    pieces = []
    for piece in re.split("(%.)", _literals_as_text(pattern)):
        if name := unused.pop(piece.lower(), None):
            pieces.append(rf"(?P<{name}>{_WORD}(?:-feira)?\.?)")
        else:
            pieces.append(r"\S{1,12}?" if piece.startswith("%") else re.escape(piece))
    # A number must not take the first letters of the name that follows it.
    return re.compile("".join(pieces).replace("(?P<", r"(?<![^\W\d_])(?P<"))
