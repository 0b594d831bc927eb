"""Blocks of numbers, with or without labels, and lists of contacts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxepi.errors import InputError

from .grids import Cell, CellGrid, Row, folded, grids, plain
from .labels import Groups, are_alike, labels_in
from .numbers import NumberReader, readings
from .series.base import FileLayout
from .table import HeadedTable, find_table

_TOTALS = ("total", "sum", "all", "all ages")
CHOOSE_COLUMNS = (
    "Take one vector from it with the key column or, if each row is a pair of groups, name its"
    ' three columns as in pairs = ["origin", "destination", "trips"].'
)


@dataclass(frozen=True)
class LabelledMatrix:
    """Numbers, with the labels beside and above them where there are any."""

    values: np.ndarray
    row_labels: list[str] | None
    column_labels: list[str] | None


def _trimmed(row: list[Cell]) -> list[Cell]:
    filled = [at for at, cell in enumerate(row) if plain(cell)]
    return row[: filled[-1] + 1]


def only_grid(content: bytes, layout: FileLayout) -> CellGrid:
    """The likeliest reading of a text file, or the one sheet that is not empty."""
    found = []
    for grid in grids(content, layout.sheet, layout.encoding):
        found += [grid] if grid.rows else []
        if grid.sheet is None:
            break
    if len(found) > 1:
        sheets = ", ".join(f"'{grid.sheet}'" for grid in found)
        raise InputError(f"the workbook has the sheets {sheets}. Choose one with the key sheet.")
    return found[0] if found else CellGrid(rows=[], delimiter=",")


def read_block(content: bytes, layout: FileLayout, *, square: bool = False) -> LabelledMatrix:
    """The numbers in a file, between any titles and footers.

    With `square`, a first row or column of numbers is taken for labels if that leaves a square.
    """
    grid = only_grid(content, layout)
    above, body = _heading_and_body(grid, square)
    if square:
        above, body = _labelled_square(grid, above, body)
    width = len(body[0][1])
    margin = 0
    while margin < width - 1 and not any(plain(row[margin]) for _, row in body):
        margin += 1
    labelled = _has_row_labels(above, body, margin, square)
    first = margin + labelled
    count = width - first
    if square and len(body) == count + 1 and count > 1:
        (_, above), *body = body
    cells = [cell for _, row in body for cell in row[first:]]

    def place(index: int) -> str:
        return f"line {body[index // count][0]}, value {index % count + 1}"

    values = NumberReader(grid, layout.decimal).complete(cells, place)
    return LabelledMatrix(
        values=values.reshape(len(body), count),
        row_labels=[plain(row[margin]) for _, row in body] if labelled else None,
        column_labels=list(map(plain, above[-count:])) if count <= len(above) <= width else None,
    )


def _heading_and_body(grid: CellGrid, square: bool) -> tuple[list[Cell], list[Row]]:
    """The row above the numbers, if there is one, and the rows of numbers, all of one length."""
    rows = [(line, _trimmed(row)) for line, row in grid.rows]
    numeric = [
        at for at, (_, row) in enumerate(rows) if 2 * sum(map(bool, map(readings, row))) >= len(row)
    ]
    if not numeric:
        is_list = any(readings(row[-1]) for _, row in rows)
        raise InputError(
            f"it is no block of numbers. {CHOOSE_COLUMNS}"
            if is_list
            else "it holds no numbers. Check the file, and its key sheet."
        )
    body = rows[numeric[0] : numeric[-1] + 1]
    above = rows[numeric[0] - 1][1] if numeric[0] else []
    # Labels that are numbers show by an empty corner, or by a first row that is one cell short.
    if len(body) > 1 and not plain(body[0][1][0]) and plain(body[1][1][0]):
        (_, above), *body = body
    if square and len(body) > 2 and len(body[0][1]) + 1 == len(body[1][1]) == len(body):
        (_, above), *body = body
    first_line, first_row = body[0]
    for line, row in body:
        if len(row) != len(first_row):
            raise InputError(
                f"line {line} has {len(row)} values, and line {first_line} has {len(first_row)}."
                " Make them equal."
            )
    return above, body


def _labelled_square(
    grid: CellGrid, above: list[Cell], body: list[Row]
) -> tuple[list[Cell], list[Row]]:
    """If one column names the same things as a heading does, those rows and columns alone.

    That leaves out totals, remarks and a row of units, wherever they stand.
    """
    parts = [(line, row) for line, row in body if folded(row[0]).rstrip(":") not in _TOTALS]
    headings = [row for line, row in reversed(grid.rows) if line < body[0][0]]
    for column in range(len(body[0][1]) if len(parts) > 1 else 0):
        labels = [plain(row[column]) for _, row in parts]
        if all(map(readings, labels)):
            continue
        for heading in headings:
            padded = [""] * (len(body[0][1]) - len(_trimmed(heading))) + _trimmed(heading)
            for first in range(len(body[0][1]) - len(labels) + 1):
                span = slice(first, first + len(labels))
                if column not in range(first, span.stop) and are_alike(
                    labels, list(map(plain, padded[span]))
                ):
                    return ["", *padded[span]], [(n, [row[column], *row[span]]) for n, row in parts]
    return above, body


def _has_row_labels(above: list[Cell], body: list[Row], column: int, square: bool) -> bool:
    """Whether the first `column` that is not empty holds labels."""
    width = len(body[0][1])
    is_worded = 2 * sum(not readings(row[column]) for _, row in body) > len(body)
    is_unnamed = len(above) == width - 1 or (len(above) == width and not plain(above[column]))
    leaves_square = square and width - column == len(body) + 1
    # Beside a single column of values, under a heading of words, whole numbers are codes.
    is_coded = square and width - column == 2 == len(above) and len(body) > 2
    return width - column > 1 and (is_coded or is_worded or is_unnamed or leaves_square)


def read_column(
    content: bytes, layout: FileLayout, column: str, labels: str | None, groups: Groups = ()
) -> LabelledMatrix:
    """One named column. Notes and a closing total are left out.

    Its labels are the column called `labels`, or else any that names the `groups`.
    """
    table, values = rows_with_values(content, layout, [column, *filter(None, [labels])], column)
    if not len(values):
        raise InputError(f"column '{column}' has no value. Give a number there.")
    beside = list(map(plain, table.cells(labels))) if labels else labels_in(table, column, groups)
    return LabelledMatrix(values=values[:, None], row_labels=beside, column_labels=[column])


def rows_with_values(
    content: bytes, layout: FileLayout, wanted: Sequence[str], column: str
) -> tuple[HeadedTable, np.ndarray]:
    """The chosen rows of the table with the `wanted` columns, and the numbers in one `column`."""
    table = find_table(content, layout, [*wanted, *layout.where]).where(layout.where)
    table = table.only([_holds_values(row, len(table.header)) for _, row in table.rows])
    table.require_rectangular()
    reader = NumberReader(table.grid, layout.decimal)
    return table, reader.complete(table.cells(column), lambda index: table.place(index, column))


def _holds_values(row: list[Cell], width: int) -> bool:
    """Whether a row is neither a total, nor a note in one cell of a wider table."""
    if plain(row[0]).casefold().rstrip(":") in _TOTALS:
        return False
    is_units = not plain(row[0]) and not any(map(readings, row))
    filled = 0 if is_units else sum(bool(plain(cell)) for cell in row)
    return filled >= min(width, 2) or bool(readings(row[0]))


def read_edges(
    content: bytes, layout: FileLayout, columns: Sequence[int | str]
) -> list[tuple[str, str]]:
    """Pairs from two columns, given by name or by position. The first column is position 0."""
    if all(isinstance(column, str) for column in columns):
        table = find_table(content, layout, [str(column) for column in columns])
        rows = table.rows
        positions = [table.index(str(column)) for column in columns]
    else:
        rows = only_grid(content, layout).rows
        positions = [int(column) for column in columns]
    rows = [
        (line, row)
        for line, row in rows
        if sum(bool(plain(c)) for c in row) > 1 and not plain(row[0]).startswith(("#", "%"))
    ]
    for line, row in rows:
        if len(row) <= max(positions) or not all(plain(row[at]) for at in positions):
            raise InputError(
                f"line {line} lacks one of the columns {list(columns)}. Positions count from 0."
            )
    pairs = [(plain(row[positions[0]]), plain(row[positions[1]])) for _, row in rows]
    if isinstance(columns[0], int) and len(rows) > 1 and _is_header(rows[0][1], rows[1:], pairs):
        return pairs[1:]
    return pairs


def _is_header(first: list[Cell], rest: list[Row], pairs: list[tuple[str, str]]) -> bool:
    """Whether the `first` row has words above numbers, or two of the usual headings."""
    words = not any(map(readings, first)) and any(map(readings, rest[0][1]))
    usual = {"source", "target", "from", "to", "node1", "node2", "id1", "id2", "ego", "alter"}
    return words or {name.casefold() for name in pairs[0]} <= usual
