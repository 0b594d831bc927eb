"""Counts by age from a table without named columns: ages across the top, or no header at all."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError

from .age_bands import bands_of
from .grids import Cell, CellGrid, Row, plain
from .matrices import LabelledMatrix, only_grid
from .numbers import NumberReader, readings
from .series.base import FileLayout
from .series.selections import is_total
from .table import HEADER_DEPTH, HeadedTable, find_table, table_under


def read_by_age(content: bytes, layout: FileLayout) -> LabelledMatrix:
    """A column of counts with their ages as labels, wherever the file has the ages."""
    if layout.where:
        wanted = list(layout.where)
        table = find_table(content, layout, wanted).where(layout.where)
        if len(_age_positions(table.header)) > 1:
            return _across(table, layout)
        grid = dataclasses.replace(table.grid, rows=table.rows)
        return _down(grid, layout, skipped=[table.index(name) for name in wanted])
    grid = only_grid(content, layout)
    for at, (_, row) in enumerate(grid.rows[:HEADER_DEPTH]):
        if _is_header_of_ages(row, grid.rows[at + 1 :]):
            return _across(table_under(grid, at), layout)
    return _down(grid, layout)


def read_positions(content: bytes, layout: FileLayout, ages: int, counts: int) -> LabelledMatrix:
    """Counts by age from the two columns at these positions. The first column is position 0."""
    if layout.where:
        raise InputError("where needs a header. Name the columns of ages and counts too.")
    grid = only_grid(content, layout)
    rows = _with_ages(grid.rows, ages) if min(ages, counts) >= 0 else []
    if not rows or ages == counts or any(len(row) <= counts for _, row in rows):
        raise InputError(
            f"there are no ages at position {ages} with counts at {counts}. Positions count from 0."
        )
    return _pairs(grid, layout, rows, ages, counts)


def _age_positions(row: Sequence[Cell]) -> list[int]:
    bands = bands_of(map(plain, row))
    return [at for at, cell in enumerate(row) if plain(cell) in bands]


def _is_header_of_ages(row: list[Cell], below: list[Row]) -> bool:
    positions = _age_positions(row)
    if len(positions) < 2 or not below:
        return False
    if sum(not readings(row[at]) for at in positions) > 1:
        return True
    # Bare numbers may be an age and its count, so it takes more of them, in order.
    lows = [band.low for band in bands_of(plain(row[at]) for at in positions).values()]
    return len(lows) > 3 and lows == sorted(lows)


def _across(table: HeadedTable, layout: FileLayout) -> LabelledMatrix:
    positions = _age_positions(table.header)
    for at in range(positions[0], len(table.header)):
        heading = plain(table.header[at])
        if at not in positions and any(map(str.isdigit, heading)) and not is_total(heading):
            raise InputError(
                f"the heading '{heading[:40]}' is not an age such as 7, 5-9 or 85+. Correct it, or"
                " delete its column."
            )
    table = table.only([any(readings(row[at]) for at in positions) for _, row in table.rows])
    table.require_rectangular()
    listed = [len(each) for each in layout.where.values() if isinstance(each, list)]
    if not 1 <= len(table.rows) <= np.prod(listed):
        raise InputError(
            f"{len(table.rows)} rows have counts under the ages. Choose one with the key where, or"
            " list there the values of those to add up."
        )
    cells = [row[at] for _, row in table.rows for at in positions]
    labels = [plain(table.header[at]) for at in positions]
    places = [table.place(index, label) for index in range(len(table.rows)) for label in labels]
    values = NumberReader(table.grid, layout.decimal).complete(cells, lambda index: places[index])
    counts = values.reshape(-1, len(labels)).sum(axis=0)
    return LabelledMatrix(counts[:, None], row_labels=labels, column_labels=None)


def _with_ages(rows: list[Row], at: int) -> list[Row]:
    """The rows from the first to the last with an age at that position, apart from totals."""
    labels = [plain(row[at]) if len(row) > max(at, 1) else "" for _, row in rows]
    bands = bands_of(labels)
    aged = [index for index, label in enumerate(labels) if label in bands]
    if not aged:
        return []
    # A misspelt age at either end must be refused, and not be taken for a header or a note.
    odd = [
        index
        for index, label in enumerate(labels)
        if label[:1].isdigit() and any(map(readings, rows[index][1]))
    ]
    span = range(min(aged + odd), max(aged + odd) + 1)
    return [rows[index] for index in span if not is_total(labels[index])]


def _down(grid: CellGrid, layout: FileLayout, skipped: Sequence[int] = ()) -> LabelledMatrix:
    """Counts by age from the first column with ages, and the one other column of numbers."""
    width = max((len(row) for _, row in grid.rows), default=0)
    columns = [at for at in range(width) if at not in skipped]
    for ages in columns:
        rows = _with_ages(grid.rows, ages)
        if len({plain(row[ages]) for _, row in rows if len(row) > ages}) < 2:
            continue
        numeric = [
            at
            for at in columns
            if at != ages and any(len(row) > at and readings(row[at]) for _, row in rows)
        ]
        if len(numeric) == 1:
            return _pairs(grid, layout, rows, ages, numeric[0])
        raise InputError(
            f"beside its ages it has {len(numeric)} columns of numbers. Give the keys ages and"
            " column: two names, or two positions counted from 0."
        )
    raise InputError(
        "it has no ages such as 7, 5-9 or 85+, neither down a column nor across the top. For bare"
        " counts, remove the key ages and give bands: their width, or their lower edges."
    )


def _pairs(
    grid: CellGrid, layout: FileLayout, rows: list[Row], ages: int, counts: int
) -> LabelledMatrix:
    rows = [(line, row + [""] * (max(ages, counts) + 1 - len(row))) for line, row in rows]
    cells = [row[counts] for _, row in rows]
    values = NumberReader(grid, layout.decimal).complete(cells, lambda at: f"line {rows[at][0]}")
    labels = [plain(row[ages]) for _, row in rows]
    return LabelledMatrix(values[:, None], row_labels=labels, column_labels=None)
