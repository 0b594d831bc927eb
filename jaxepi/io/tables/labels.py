"""Matching the labels in a file to a model's groups."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, note, unknown

from .age_bands import lower_edges
from .grids import folded, plain
from .numbers import readings
from .table import HeadedTable

Groups = Sequence[str | int]


def _spelt(label: object) -> str:
    """A label in a form that ignores its case, and the zeros before a code such as 06."""
    text = folded(label)
    return str(int(text)) if text.isdecimal() else text


def _matched(labels: Sequence[str], groups: Groups) -> np.ndarray | None:
    """Each group's place among the `labels`, if they name the same things or the same ages."""
    by_name = [_spelt(label) for label in labels], [_spelt(group) for group in groups]
    for have, wanted in (by_name, (lower_edges(labels), lower_edges(groups))):
        if have is None or wanted is None or len(set(wanted)) < len(wanted):
            continue
        if sorted(have) == sorted(wanted):
            places = {label: at for at, label in enumerate(have)}
            return np.array([places[label] for label in wanted], int)
    return None


def _are_names(labels: Sequence[object]) -> bool:
    """Whether they are more than ages, or a numbering such as V1, V2."""
    stems = {folded(label).rstrip("0123456789") for label in labels}
    return len(stems) > 1 and lower_edges(labels) is None


def order_of(labels: Sequence[str] | None, groups: Groups, size: int) -> np.ndarray:
    """The order in which to take `size` rows: that of the `groups`, or else by age, or as given."""
    if not labels:
        return np.arange(size)
    if (order := _matched(labels, groups)) is not None:
        return order
    if (edges := lower_edges(labels)) is not None:
        return np.argsort(edges, kind="stable")
    known = {_spelt(label) for label in labels}
    absent = [group for group in groups if _spelt(group) not in known]
    if len(labels) == len(groups) > len(absent) > 0:
        raise InputError(
            f"its labels name some of the groups, but none is '{absent[0]}'."
            " Give each group one row, spelt as in model.groups."
        )
    if len(labels) == len(groups) and _are_names(labels) and _are_names(groups):
        note(
            f"Labels such as '{labels[0][:40]}' name none of the groups, so the rows are taken in"
            f" the file's order, the first for '{groups[0]}'. Spell them as in model.groups."
        )
    return np.arange(size)


def labels_in(table: HeadedTable, values: str, groups: Groups) -> list[str] | None:
    """The column beside that of the `values` which names the most `groups`, if any has names."""
    own = table.index(values)
    others = [at for at in range(len(table.header)) if at != own]
    columns = [[plain(row[at]) for _, row in table.rows] for at in others]
    for column in columns:
        if _matched(column, groups) is not None:
            return column
    # A column of numbers can share some of them with numbered groups by chance.
    worded = [column for column in columns if not all(map(readings, column))]
    names = [column for column in worded if _are_names(column) and len(set(column)) > 1]
    wanted = {_spelt(group) for group in groups}
    return max(names, key=lambda column: len(wanted & set(map(_spelt, column))), default=None)


def places_in(table: HeadedTable, column: str, groups: Groups) -> list[int]:
    """The index of the group that each row names in that `column`."""
    places = {_spelt(group): at for at, group in enumerate(groups)}
    cells = table.cells(column)
    for index, cell in enumerate(cells):
        if _spelt(cell) not in places:
            raise unknown(f"group at {table.place(index, column)}:", plain(cell), map(str, groups))
    return [places[_spelt(cell)] for cell in cells]
