"""Tables in which each row gives a value for some labels: of several axes, or of a pair."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError

from .age_bands import are_bands, lower_edges, overlapping
from .grids import plain
from .labels import Groups, are_alike, order_of, places_in, share_among
from .matrices import rows_with_values
from .numbers import readings
from .series.base import FileLayout
from .series.selections import is_total
from .table import HeadedTable, find_table

AxisLabels = Mapping[str, Groups]
"""The labels of each axis, by its name."""


class Pairs(NamedTuple):
    """The entries of a sparse matrix along an `axis`, in the order of the file."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    axis: str


class LongTable(NamedTuple):
    """An array with a dimension for each of some `axes`.

    Attributes:
        ages: if the file has other age bands than the axis, their lower edges. That axis is first.
    """

    values: np.ndarray
    axes: tuple[str, ...]
    ages: np.ndarray | None = None


def read_labels(content: bytes, layout: FileLayout, column: str) -> list[str]:
    """The distinct labels in a `column`: by age if they are bands, and else as they first stand."""
    table = find_table(content, layout, [column, *layout.where]).where(layout.where)
    table.require_rows()
    labels = [label for label in dict.fromkeys(map(plain, table.cells(column))) if label]
    labels = [label for label in labels if not is_total(label)] or labels
    return [labels[at] for at in order_of(labels, (), len(labels))] if are_bands(labels) else labels


def read_pairs(
    content: bytes, layout: FileLayout, columns: Sequence[str], axes: AxisLabels
) -> Pairs:
    """From three `columns`: each entry's row, its column, and its value.

    The labels are those of one of the `axes`. A pair that is not listed is zero.
    """
    table, values = rows_with_values(content, layout, columns, columns[2])
    table.require_rows()
    labels = [*dict.fromkeys(plain(cell) for name in columns[:2] for cell in table.cells(name))]
    shares = {name: share_among(labels, known) for name, known in axes.items()}
    best = [name for name, share in shares.items() if share == max(shares.values())]
    if len(best) > 1 and max(shares.values()) > 0:
        raise InputError(
            f"its labels, such as '{labels[0][:40]}', are those of the axes {' and '.join(best)}"
            f' alike. Say which, as in axis = "{best[0]}".'
        )
    sides = np.array([places_in(table, name, axes[best[0]]) for name in columns[:2]])
    _require_distinct(table, sides, columns[:2])
    return Pairs(sides[0], sides[1], values, best[0])


def read_long(
    content: bytes,
    layout: FileLayout,
    column: str,
    axes: AxisLabels,
    named: Sequence[str] | None,
    ages: str | None,
    are_people: bool,
) -> LongTable | None:
    """One `column` by the labels beside it, or `None` if no other column has those of an axis.

    Args:
        named: the axes that it must fill. By default, all whose labels are there.
        ages: the column of ages, if the scenario names one.
        are_people: whether the values can be added up into other age bands.
    """
    table, values = rows_with_values(content, layout, [column, *filter(None, [ages])], column)
    table.require_rows()
    wanted = {name: axes[name] for name in named or axes}
    headings = _headings(table, column, wanted, ages)
    if not headings:
        return None
    for name in named or ():
        if name not in headings:
            raise InputError(
                f"no column has the labels of the axis {name}, such as '{axes[name][0]}'. Head one"
                f" '{name}', or take that axis out of the key axis."
            )
    totals = [
        any(is_total(cell) and not share_among([plain(cell)], axes[name]) for name, cell in row)
        for row in _labels_by_row(table, headings)
    ]
    table, values = table.only(~np.array(totals)), values[~np.array(totals)]
    labels = {name: list(axes[name]) for name in headings}
    edges = None
    for name, heading in headings.items():
        own = list(dict.fromkeys(map(plain, table.cells(heading))))
        is_by_age = lower_edges(own) is not None and lower_edges(axes[name]) is not None
        if is_by_age and not are_alike(own, axes[name]) and (are_people or heading == ages):
            own, edges = _age_bands(own)
            labels = {name: own} | {other: x for other, x in labels.items() if other != name}
    places = np.array([places_in(table, headings[name], own) for name, own in labels.items()])
    _require_distinct(table, places, [headings[name] for name in labels])
    filled = np.full([len(own) for own in labels.values()], np.nan)
    filled[*places] = values
    if np.isnan(filled).any():
        absent = zip(labels.items(), np.argwhere(np.isnan(filled))[0], strict=True)
        which = " and ".join(f"{name} '{own[at]}'" for (name, own), at in absent)
        raise InputError(f"it has no row for {which}. Add one, or take that label out of the axis.")
    return LongTable(filled, tuple(labels), edges)


def _labels_by_row(table: HeadedTable, headings: Mapping[str, str]) -> list[list[tuple[str, str]]]:
    columns = [[(name, plain(cell)) for cell in table.cells(x)] for name, x in headings.items()]
    return [list(row) for row in zip(*columns, strict=True)]


def _headings(
    table: HeadedTable, values: str, axes: AxisLabels, ages: str | None
) -> dict[str, str]:
    """The column of each axis that has one: that with its name, or else with its labels."""
    others = [plain(cell) for at, cell in enumerate(table.header) if at != table.index(values)]
    found = {}
    for name, labels in axes.items():
        own = [heading for heading in others if heading.casefold() == name.casefold()]
        if ages is not None and lower_edges(labels) is not None and ages not in found.values():
            own = [ages]
        if own:
            found[name] = own[0]
    for at, cell in enumerate(table.header):
        heading = plain(cell)
        if heading not in others or heading in found.values() or others.count(heading) > 1:
            continue
        labels = list(dict.fromkeys(plain(row[at]) for _, row in table.rows))
        fitting = [name for name in axes if name not in found and _fits(labels, axes[name])]
        if len(fitting) > 1:
            raise InputError(
                f"column '{heading}' has the labels of the axes {' and '.join(fitting)} alike. Head"
                f' it with the name of one, or say which, as in axis = "{fitting[0]}".'
            )
        found |= dict.fromkeys(fitting, heading)
    return {name: found[name] for name in axes if name in found}


def _fits(labels: Sequence[str], known: Groups) -> bool:
    """Numbers can agree in part by chance. Words that do so are meant, and perhaps misspelt."""
    if all(map(readings, labels)):
        return are_alike(labels, known)
    both_ages = lower_edges(labels) is not None and lower_edges(known) is not None
    return both_ages or share_among(labels, known) >= 0.5


def _age_bands(labels: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """These `labels` from the youngest on, with their lower edges."""
    edges = np.asarray(lower_edges(labels))
    # In 0-5 and 5-9, the 5 is only a way of writing where one band ends.
    if pair := overlapping(labels, allowed=1):
        raise InputError(
            f"the ages '{pair[0]}' and '{pair[1]}' overlap, so their people would count twice."
            " Delete one, or choose rows with the key where."
        )
    return [labels[int(at)] for at in np.argsort(edges)], np.sort(edges)


def _require_distinct(table: HeadedTable, places: np.ndarray, columns: Sequence[str]) -> None:
    _, firsts, kinds = np.unique(places, axis=1, return_index=True, return_inverse=True)
    firsts = firsts[kinds.ravel()]
    if len(repeats := np.flatnonzero(firsts != np.arange(len(firsts)))):
        index = int(repeats[0])
        labels = " and ".join(f"'{plain(table.cells(name)[index])}'" for name in columns)
        raise InputError(
            f"{table.place(int(firsts[index]))} and {table.place(index)} have the same"
            f" {'pair' if len(columns) == 2 else 'label'}, {labels}. Keep one, or choose rows with"
            " the key where."
        )
