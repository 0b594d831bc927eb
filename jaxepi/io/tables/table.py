"""A table with a header, found by the names of the columns that are wanted from it."""

import difflib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxepi.errors import InputError, note, unknown

from .grids import Cell, CellGrid, Row, folded, grids, plain
from .numbers import is_value, readings
from .series.base import FileLayout
from .times.dates import DATE_HEADING, DateStyle, are_dated

HEADER_DEPTH = 200
"""A header is looked for in this many rows, which is more than any titles and notes take."""

_SUGGESTION_DEPTH = 20
_SUGGESTION_WIDTH = 200
"""The rows and columns that are searched for a near miss, which is slow."""

_WIDTH_CAP = 50
"""Between rows that are equally like the header, the wider wins, up to this many cells."""


@dataclass(frozen=True)
class HeadedTable:
    """The `rows` of a `grid` that stand under its `header`.

    Attributes:
        width: how many cells the header's line has, with any blank ones at its end.
    """

    grid: CellGrid
    header: list[Cell]
    rows: list[Row]
    width: int = 0

    def index(self, name: str) -> int:
        """The column of that name, in any letter case and spacing."""
        spelt = [
            [at for at, cell in enumerate(self.header) if same(cell) == same(name)]
            for same in (plain, folded, _bare)
        ]
        found = next((columns for columns in spelt if columns), None)
        if found is None:
            raise unknown("column", name, filter(None, map(plain, self.header)))
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called '{name}'. Rename all but one.")
        return found[0]

    def cells(self, name: str) -> list[Cell]:
        """The column of that name, from top to bottom."""
        at = self.index(name)
        return [row[at] for _, row in self.rows]

    def place(self, index: int, column: str | None = None) -> str:
        """The row at `index`, and the `column`, as a message names them."""
        word = "row" if self.grid.delimiter is None else "line"
        return f"{word} {self.rows[index][0]}" + (f", column '{column}'" if column else "")

    def only(self, keep: Sequence[bool] | np.ndarray) -> "HeadedTable":
        """With the rows for which `keep` is true."""
        return replace(self, rows=list(itertools.compress(self.rows, keep)))

    def matching(self, column: str, wanted: object) -> np.ndarray:
        """Which rows hold the value `wanted`, or one of a list of them."""
        values = as_list(wanted)
        texts = {folded(value) for value in values}
        numbers = {value for value in values if isinstance(value, int | float)}
        cells = self.cells(column)
        matches = {
            cell
            for cell in set(cells)
            if folded(cell) in texts or (numbers and numbers & set(readings(cell).values()))
        }
        return np.array([cell in matches for cell in cells], bool)

    def where(self, filters: Mapping[str, object]) -> "HeadedTable":
        """With the rows that match all the `filters`: column → a value, or a list of them."""
        table = self
        for column, wanted in filters.items():
            table.require_rows()
            present = map(plain, dict.fromkeys(table.cells(column)))
            for value in as_list(wanted):
                if not table.matching(column, value).any():
                    raise unknown(f"value under where, in column '{column}':", value, present)
            table = table.only(table.matching(column, wanted))
        return table

    def require_rows(self) -> None:
        if not self.rows:
            raise InputError("it has a header, but no rows. Check that it was saved whole.")

    def require_rectangular(self) -> None:
        """Refuse a row that runs past the header, as a delimiter within a value makes it."""
        for index, (_, row) in enumerate(self.rows):
            beyond = [plain(cell) for cell in row[len(self.header) :]]
            if any(beyond) and not (len(row) <= self.width and _is_side_note(beyond)):
                raise InputError(
                    f"{self.place(index)} has more cells than the header. Put quotation marks "
                    f"around any value that holds '{self.grid.delimiter}', or give every column a"
                    " heading."
                )


def _is_side_note(cells: list[str]) -> bool:
    """Whether cells under no heading stand apart or are a phrase, unlike a value that was cut."""
    return not cells[0] or (len(cells[0].split()) > 1 and not re.search(r"\d", cells[0]))


def as_list(wanted: object) -> list[object]:
    """The values that a filter wants, which it gives as a list or as one value."""
    return wanted if isinstance(wanted, list) else [wanted]


def _bare(cell: Cell) -> str:
    """A name with its spaces, dots and underscores made alike, as R and spreadsheets swap them."""
    return re.sub(r"[ ._]+", " ", folded(cell).lstrip("#")).strip()


def table_under(grid: CellGrid, at: int) -> HeadedTable:
    """The table whose header is the row at `at`."""
    header = list(grid.rows[at][1])
    while header and not plain(header[-1]):
        header.pop()
    rows = [row for row in grid.rows[at + 1 :] if row[1][: len(header)] != header]
    # R writes a name before each row, and no header for those names.
    full = [(n, row) for n, row in rows if len(row) > 1 and not _is_comment(row)]
    is_wider = full and all(len(row) == len(grid.rows[at][1]) + 1 for _, row in full)
    if is_wider and header and _names_rows(grid, header, full):
        header.insert(0, "")
    elif len(header) == 1 and grid.delimiter in (" ", ","):
        # A lone column has no delimiter: the spaces and commas are those of its dates.
        joint = grid.delimiter.strip() + " "
        cells: list[Cell] = [joint.join(filter(None, map(plain, row))) for _, row in rows]
        rows = [(n, [cell]) for (n, _), cell in zip(rows, cells, strict=True)]
    padded = [(n, row + [""] * (len(header) - len(row))) for n, row in rows]
    return HeadedTable(grid, header, padded, width=len(grid.rows[at][1]))


def _names_rows(grid: CellGrid, header: list[Cell], rows: list[Row]) -> bool:
    """Whether the cell that each of the `rows` has too many is its first, and not its last."""
    names = [plain(row[0]) for _, row in rows]
    if len(set(names)) < len(names) or not any(plain(row[-1]) for _, row in rows):
        return False
    if all(name.isdigit() for name in names):
        return True
    following = [row[1] for _, row in rows]
    is_first_dated = any(are_dated(names, DateStyle()))
    is_second_dated = any(are_dated(following, DateStyle()))
    if is_first_dated and not is_second_dated and DATE_HEADING.search(plain(header[0])):
        return False
    if all(line in grid.quoted for line, _ in rows):
        return True
    if grid.delimiter not in (" ", "\t") or len(header) == 1:
        return False
    note(
        f"Each row has one cell more than the header, so its first, such as '{names[0][:40]}', is"
        " taken for its name, as R writes it. If that is wrong, give every column a heading."
    )
    return True


def _likeness(names: set[str], cells: set[str]) -> tuple[int, int]:
    """How much a row of `cells` looks like a header with these `names`. Greater is more alike."""
    searched = list(cells)[:_SUGGESTION_WIDTH]
    close = sum(bool(difflib.get_close_matches(name, searched, 1)) for name in names)
    return len(names & cells) + close, min(len(cells), _WIDTH_CAP)


def _is_comment(row: list[Cell]) -> bool:
    return plain(row[0]).startswith("#")


def _has_values(row: list[Cell]) -> bool:
    return not _is_comment(row) and (any(map(is_value, row)) or any(are_dated(row, DateStyle())))


def _header_at(grid: CellGrid, names: set[str]) -> int | None:
    """The index of the row that has all these `names`, and is no comment or legend about them.

    Of several such rows above the first values, the last is the header. A comment is the header
    only if nothing but comments lies between it and the values, as `numpy.savetxt` writes them.
    """
    rows = [row for _, row in grid.rows[:HEADER_DEPTH]]

    def has_names(at: int) -> bool:
        return names <= {_bare(cell) for cell in rows[at]}

    first = next(filter(has_names, range(len(rows))), None)
    if first is None:
        return None
    # Under a comment, a header may itself have numbers or dates in it.
    later = range(first + 1, len(rows))
    after_comments = next((at for at in later if not _is_comment(rows[at])), None)
    if _is_comment(rows[first]) and after_comments and names and has_names(after_comments):
        return after_comments
    end = next((at for at in later if _has_values(rows[at])), None)
    if end is None:
        return first
    above = list(filter(has_names, range(first, end)))
    if uncommented := [at for at in above if not _is_comment(rows[at])]:
        return uncommented[-1]
    return above[-1] if after_comments == end else None


def find_table(
    content: bytes,
    layout: FileLayout,
    wanted: Sequence[str],
    filters: Sequence[Mapping[str, object]] = (),
) -> HeadedTable:
    """The whole table whose header has all the `wanted` names, with titles above it left out.

    Unless the `layout` says which, the sheet or the encoding is the one in which these names
    appear. Each of the `filters` must keep some of the rows that `layout.where` keeps.
    """
    # The names of R's rows are a column without a heading.
    names = {_bare(name) for name in wanted if name}
    found: list[HeadedTable] = []
    nearest: list[Cell] = []
    best_likeness = (-1, 0)
    failure = None
    for grid in grids(content, layout.sheet, layout.encoding):
        if (at := _header_at(grid, names)) is not None:
            try:
                table = table_under(grid, at)
                passed = table.where(layout.where)
                for each in filters:
                    passed.where(each)
                found.append(table)
            except InputError as error:
                # In another code page the filter may match.
                failure = failure or error
        for _, row in grid.rows[: 0 if found else _SUGGESTION_DEPTH]:
            cells = {_bare(cell) for cell in row}
            if not names <= cells and (likeness := _likeness(names, cells)) > best_likeness:
                best_likeness = likeness
                nearest = row
        if found and grid.sheet is None:
            break
    if len(found) > 1:
        sheets = ", ".join(f"'{table.grid.sheet}'" for table in found)
        raise InputError(
            f"the sheets {sheets} all have these columns. Choose one with the key sheet."
        )
    if found:
        return found[0]
    if failure or not nearest:
        raise failure or InputError("the file is empty. It needs a header and at least one row.")
    absent = next(name for name in wanted if name and _bare(name) not in map(_bare, nearest))
    raise unknown("column", absent, filter(None, map(plain, nearest)))
