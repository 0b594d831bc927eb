"""`[covariates]`: measured series that expressions can use."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, located, note, require_known
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.entries import Outline
from jaxepi.io.scenario.expressions.placements import Placement
from jaxepi.io.scenario.keys.components import Covariates
from jaxepi.io.scenario.schema import Document
from jaxepi.io.tables.grids import folded, plain
from jaxepi.io.tables.series.long_tables import read_long
from jaxepi.io.tables.series.repeats import refuse_repeats
from jaxepi.io.tables.series.selections import Selection
from jaxepi.io.tables.table import find_table
from jaxepi.models.axes import Axes
from jaxepi.numerics.interpolation import Interpolant


def column_names(table: Covariates, files: Files) -> list[str]:
    """The columns that expressions can use."""
    if table.time is None:
        raise InputError("covariates.time is missing. Name the column of times.")
    time_headings = [table.time] if isinstance(table.time, str) else table.time
    with located("covariates.file"):
        content = files.read(table.file)
    with located(table.file):
        header = find_table(content, table.file_layout(), time_headings).header
    return [
        plain(cell)
        for cell in header
        if plain(cell) and folded(cell) not in map(folded, time_headings)
    ]


def _spelling(column: str) -> str:
    """How an expression writes the name of a `column`."""
    return column.replace(" ", "_")


def check_not_hidden(
    document: Document, columns: Sequence[str], outline: Outline, stored: bool
) -> None:
    """Refuse one of the `columns` that cannot be read, because its name stands for something else.

    A scenario that was `stored` with a result gets only a warning.
    """
    if (table := document.covariates) is None:
        return
    mentioned = outline.mentioned
    offered = {name.text: name.noun for name in outline.names}
    built_in = {"t": "the time", "pi": "a constant"}
    nouns = {name: noun for name, noun in built_in.items() if name in mentioned} | offered
    # A column has a use if an expression reads it, if it picks rows, or if it is observed.
    used = [*mentioned.difference(nouns), *table.where, *filter(None, [table.axis])]
    if any(each.file == table.file for each in document.data_tables()):
        used += [each.column for each in document.observe]
    used = {_spelling(name).casefold() for name in used}
    for column in columns:
        spelt = _spelling(column)
        for name, noun in nouns.items():
            if name.casefold() != spelt.casefold() or spelt.casefold() in used:
                continue
            message = (
                f"'{name}' is both {noun} and the column '{column}' of covariates.file, so the"
                " column is never read. Rename one, or remove one."
            )
            # In another case it may well be another thing, as T is beside t.
            if name == spelt and not stored:
                raise InputError(message)
            note(message)


def placements(
    table: Covariates | None, names: Sequence[str], axes: Axes | None
) -> dict[str, Placement]:
    """Along which axis each of the covariates with these `names` runs, if they have one."""
    if table is None or table.axis is None:
        return {}
    require_known("axis in covariates.axis:", [table.axis], axes.names if axes else ())
    return dict.fromkeys(names, Placement((table.axis,)))


def read(
    table: Covariates, names: Sequence[str], files: Files, clock: Clock, axes: Axes | None
) -> Interpolant:
    """The columns with these `names`, over the times that all of them cover.

    With an `axis`, each name has a column for each of its labels, one after another.
    """
    selections = [Selection(name=name, column=name) for name in names]
    if table.axis is not None and axes is not None:
        selections = [
            Selection(name=f"{name} ({label})", column=name, where={table.axis: label})
            for name in names
            for label in axes.labels[axes.place(table.axis)]
        ]
    with located(table.file):
        layout = table.series_layout(clock)
        reading = read_long(files.read(table.file), layout, selections, intervals=False)
        for each in selections[: len(selections) // len(names)]:
            refuse_repeats(reading.rows[each.name], each, can_combine=False)
        times = clock.time(reading.span, "its time")
        columns = []
        for name, rows in reading.rows.items():
            values = rows.track.take(np.argsort(rows.track.times)).on(reading.span).bounds[:, 0]
            known = ~np.isnan(values)
            if known.sum() < 2:
                raise InputError(
                    f"column '{name}' has fewer than two values, so it cannot be interpolated."
                )
            filled = np.interp(times, times[known], values[known], left=np.nan, right=np.nan)
            if gaps := np.count_nonzero(~known & ~np.isnan(filled)):
                note(f"{table.file}: interpolated across {gaps} missing value(s) of '{name}'.")
            columns.append(filled)
        covered = ~np.isnan(columns).any(axis=0)
        if covered.sum() < 2:
            raise InputError("its columns do not cover two times in common. Fill in more values.")
    return Interpolant(times[covered], np.column_stack(columns)[covered])
