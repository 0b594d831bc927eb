"""A file that says when each of its values was published."""

import dataclasses

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io.tables.numbers import NumberReader
from jaxepi.io.tables.times.columns import read_times
from jaxepi.io.tables.times.window import time_label

from .base import FileLayout
from .rows import Reading, Rows


def by_publication(
    reading: Reading, layout: FileLayout, column: str
) -> list[tuple[object, Reading]]:
    """Each date in the `column` of publications, in order, with the rows as they then stood.

    A publication may give every row again, or only the times that are new or revised.
    """
    dates = {name: _dates(rows, layout, column) for name, rows in reading.rows.items()}
    found = []
    for date in np.unique(np.concatenate(list(dates.values()))):
        rows = {name: _standing(x, dates[name], date, column) for name, x in reading.rows.items()}
        last = np.concatenate([each.track.times for each in rows.values()]).max()
        found.append((date, Reading(rows, reading.span[reading.span <= last], reading.period)))
    return found


def _dates(rows: Rows, layout: FileLayout, column: str) -> np.ndarray:
    table = rows.table
    numbers = NumberReader(table.grid, layout.decimal, layout.missing)
    dates = read_times(table, dataclasses.replace(layout, time=column), numbers, table)
    if np.isnan(dates).any():
        place = table.place(int(np.isnan(dates).argmax()), column)
        raise InputError(f"{place} is no date of publication. Correct it, or delete the row.")
    return dates[rows.origins]


def _standing(rows: Rows, dates: np.ndarray, date: object, column: str) -> Rows:
    """For each time, the rows of the last publication up to `date` that has any."""
    known = np.flatnonzero(dates <= date)
    times, which = np.unique(rows.track.times[known], return_inverse=True)
    published, ranks = np.unique(dates[known], return_inverse=True)
    counts = np.zeros((len(times), len(published) + 1), int)
    np.add.at(counts, (which, ranks), 1)
    latest = len(published) - np.argmax(counts[:, ::-1] > 0, axis=1)
    if (partial := counts[np.arange(len(times)), latest] < counts.max(axis=1)).any():
        at = int(partial.argmax())
        raise InputError(
            f"the publication of {time_label(published[int(latest[at])])} has fewer rows for"
            f" {time_label(times[at])} than an earlier one. Give all the rows of a time in each"
            " publication that revises it, or choose one series with the key where."
        )
    heading = rows.table.index(column)
    describing = [position for position in rows.describing if position != heading]
    return dataclasses.replace(rows.take(known[ranks == latest[which]]), describing=describing)
