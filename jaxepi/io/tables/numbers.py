"""Numbers in any usual spelling. What `1.336` means is settled by evidence, or asked."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxepi.errors import InputError, note

from .grids import Cell, CellGrid, folded

MISSING = frozenset(
    re.split(
        " ",
        " na n/a n.a. n.a nan null none nil missing x ? * #n/a <na> \\n . .. ... : - -- --- – — …",
    )
)
_GAPS = str.maketrans({"−": "-", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "})

_RELATIONS = str.maketrans({"≤": "<=", "≦": "<=", "≥": ">=", "≧": ">=", "＜": "<", "＞": ">"})
_LIMIT = re.compile(r"([<>]=?) ?([\d.,].*)")
_AT_LEAST = re.compile(r"(\d{1,15})\+", re.ASCII)
_RANGE = re.compile(r"(0|[1-9]\d{0,14}) ?(?:-|–|to) ?([1-9]\d{0,14})", re.ASCII)
"""Whole numbers without leading zeros, so that a date such as 01-04 is none."""

_LONGEST_NUMBER = 400
"""Longer than any float written in full. It keeps the patterns fast on a huge cell."""

_EVIDENCE_ROWS = 20_000
"""How far other columns are searched for the decimal mark, so that a huge file stays fast."""


def _pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    group = "[, ']" if decimal == "." else "[. ']"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?", re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def readings(cell: Cell) -> dict[str, float]:
    """Decimal mark → what the cell means with it. Empty if it is no number."""
    if not isinstance(cell, str):
        return dict.fromkeys(".,", cell) if isinstance(cell, float) else {}
    text = cell.strip()
    if text.isascii() and text.isdigit():
        return dict.fromkeys(".,", float(text))
    text = text.translate(_GAPS).lower().removeprefix("'").removeprefix("=").strip('"')
    return {
        decimal: float(re.sub(rf"[^-+\de{decimal}]", "", text).replace(decimal, "."))
        for decimal, pattern in _PATTERNS.items()
        if len(text) < _LONGEST_NUMBER and pattern.fullmatch(text)
    }


def is_value(cell: Cell) -> bool:
    """Whether a cell holds a number, exact or censored."""
    return bool(readings(cell) or censored(cell))


def censored(cell: Cell) -> tuple[str, list[str]] | None:
    """For a cell such as `<5` or `1-4`, its relation (`-` for a range) and its numbers."""
    if not isinstance(cell, str) or cell.isdigit():
        return None
    text = folded(cell).translate(_RELATIONS).removeprefix("'")
    if match := _LIMIT.fullmatch(text):
        return (match[1], [match[2]]) if readings(match[2]) else None
    if match := _AT_LEAST.fullmatch(text):
        return ">=", [match[1]]
    match = _RANGE.fullmatch(text)
    return ("-", [match[1], match[2]]) if match and int(match[1]) < int(match[2]) else None


def _interval(relation: str, limits: Sequence[float], counts: bool) -> tuple[float, float]:
    limit = limits[0]
    # No count lies strictly between 4 and 5.
    strict = 1 if counts and relation in ("<", ">") else 0
    if relation.startswith("<"):
        return 0, max(np.ceil(limit) - 1, 0) if strict else limit
    if relation.startswith(">"):
        return np.floor(limit) + 1 if strict else limit, np.inf
    return limit, limits[1]


def _marks(cells: Iterable[dict[str, float]]) -> list[str]:
    """The decimal mark of each cell that has a reading with one mark only."""
    return [next(iter(meanings)) for meanings in cells if len(meanings) == 1]


class NumberReader:
    """Reads columns of one file.

    Args:
        grid: the whole file, whose other cells may show which decimal mark it uses.
        decimal: the decimal mark, if the scenario gives it.
        missing: further marks for a missing value.
    """

    def __init__(
        self, grid: CellGrid, decimal: str | None = None, missing: Sequence[object] = ()
    ) -> None:
        self._grid = grid
        self._decimal = decimal
        self._missing = MISSING | {folded(mark) for mark in missing}

    def is_missing(self, cell: Cell) -> bool:
        """Whether the `cell` marks a missing value."""
        return folded(cell) in self._missing

    def column(self, cells: Sequence[Cell], place: Callable[[int], str]) -> np.ndarray:
        """The values, with NaN where one is missing. `place(i)` names a cell in messages."""
        found = {i: readings(cell) for i, cell in enumerate(cells) if not self.is_missing(cell)}
        decimal = self._decimal or self._decimal_mark(cells, found, place)
        values = np.full(len(cells), np.nan)
        for index, meanings in found.items():
            if decimal not in meanings or not np.isfinite(meanings[decimal]):
                if censored(cells[index]):
                    raise InputError(
                        f"{place(index)}: '{str(cells[index]).strip()[:40]}' is not a number, and"
                        " only an observed series can hold an interval. Give a number there."
                    )
                mark = f" with the decimal mark '{decimal}' used elsewhere" if meanings else ""
                raise InputError(
                    f"{place(index)}: '{str(cells[index]).strip()[:40]}' is not a number{mark}."
                    " Correct it or, if it marks a missing value, list it under the key missing."
                )
            values[index] = meanings[decimal]
        return values

    def complete(self, cells: Sequence[Cell], place: Callable[[int], str]) -> np.ndarray:
        """As `column`, but a missing value is refused."""
        values = self.column(cells, place)
        if (missing := np.isnan(values)).any():
            raise InputError(f"{place(int(missing.argmax()))} has no value. Give a number there.")
        return values

    def bounds(
        self, cells: Sequence[Cell], place: Callable[[int], str], counts: bool | None
    ) -> np.ndarray:
        """The least and the most that each value can be. A cell such as `<5` is an interval.

        `counts` says whether the values are counts. With `None` they are, if all are whole.
        """
        kinds = {cell: censored(cell) for cell in set(cells) if not self.is_missing(cell)}
        intervals = {i: kind for i, cell in enumerate(cells) if (kind := kinds.get(cell))}
        # The limits are read with the other numbers, as they share their decimal mark.
        firsts = [intervals[i][1][0] if i in intervals else cell for i, cell in enumerate(cells)]
        values = self.column(firsts, place)
        if counts is None:
            counts = not (values % 1 > 0).any()
        bounds = np.column_stack([values, values])
        for index, (relation, limits) in intervals.items():
            first = values[index]
            # A limit may equal a mark for missing values, such as 99.
            first = min(readings(limits[0]).values()) if np.isnan(first) else first
            bounds[index] = _interval(relation, [first, *map(float, limits[1:])], counts)
        return bounds

    def _decimal_mark(
        self, cells: Sequence[Cell], found: dict[int, dict[str, float]], place: Callable[[int], str]
    ) -> str:
        votes = _marks(found.values())
        if votes:
            return max(".,", key=votes.count)
        ambiguous = [index for index, meanings in found.items() if len(set(meanings.values())) > 1]
        if not ambiguous:
            return "."
        example = str(cells[ambiguous[0]]).strip()
        mark, other = (".", ",") if "." in example else (",", ".")
        bare = [str(cells[index]).strip("+- ") for index in found if isinstance(cells[index], str)]
        bare = [text for text in bare if text.isdigit()]
        # Whoever writes 1234 without a separator does not write 1.336 with one.
        if any(len(text) > 3 for text in bare):
            return mark
        searched = self._grid.rows[:_EVIDENCE_ROWS]
        elsewhere = set(_marks(readings(cell) for _, row in searched for cell in row))
        if len(elsewhere) == 1:
            return elsewhere.pop()
        if self._grid.delimiter == "," and mark == "." and not bare:
            return "."
        if self._grid.delimiter == "," and mark == "," and bare:
            note(
                f"{place(ambiguous[0])}: read '{example}' with a thousands comma. If it is a"
                ' decimal one, set decimal = ",".'
            )
            return "."
        meanings = readings(example)
        raise InputError(
            f"{place(ambiguous[0])}: '{example}' is ambiguous, and nothing else in the file"
            f' settles it. Set decimal = "{mark}" if it is {meanings[mark]:g}, or decimal ='
            f' "{other}" if it is {meanings[other]:g}.'
        )
