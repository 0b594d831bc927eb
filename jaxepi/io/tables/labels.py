"""Matching the labels in a file to a model's groups."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, unknown

from .age_bands import lower_edges
from .grids import folded, plain
from .numbers import readings
from .table import HeadedTable

Groups = Sequence[str | int]


def _spelt(label: object) -> str:
    """A label without its case, the zeros before a code such as 06, or R's points for spaces."""
    text = folded(label)
    return str(int(text)) if text.isdecimal() else re.sub(r"(?<=[^\W\d])[ ._-]+", " ", text)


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


def is_numbering(labels: Sequence[object]) -> bool:
    """Whether they only count, as 1, 2, 3 and V1, V2, V3 do, or are all alike."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})\]?,?\]?", folded(label)) for label in labels]
    numbers = sorted(int(part[2]) for part in parts if part)
    counts = numbers in (list(range(first, first + len(labels))) for first in (0, 1))
    return (counts and len({part[1] for part in parts if part}) == 1) or len(set(labels)) == 1


def are_alike(labels: Sequence[str], others: Groups) -> bool:
    """Whether both name the same things, in any order."""
    return _matched(labels, others) is not None


def order_of(labels: Sequence[str] | None, groups: Groups, size: int) -> np.ndarray:
    """The order in which to take `size` rows: that of the `groups`, or else by age, or as given."""
    if labels and (order := _matched(labels, groups)) is not None:
        return order
    if labels and (edges := lower_edges(labels)) is not None:
        return np.argsort(edges, kind="stable")
    return np.arange(size)


def require_groups(labels: Sequence[str] | None, groups: Groups) -> None:
    """Refuse `labels` that are as many as the `groups`, and name something else."""
    if (
        not labels
        or len(labels) != len(groups)
        or are_alike(labels, groups)
        or is_numbering(labels)
    ):
        return
    known = {_spelt(label) for label in labels}
    absent = [group for group in groups if _spelt(group) not in known]
    if lower_edges(labels) is not None and lower_edges(groups) is not None:
        remedy = "To regroup ages, set ages = true for a population, or population for a matrix"
    else:
        remedy = "Give each group one row, spelt as in model.groups"
    raise InputError(
        f"it has labels such as '{labels[0][:40]}', but none is '{(absent or groups)[0]}'."
        f" {remedy}. If the file is in the order of the groups, set in_order = true."
    )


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
    names = [column for column in worded if not is_numbering(column)]
    wanted = {_spelt(group) for group in groups}
    return max(names, key=lambda column: len(wanted & set(map(_spelt, column))), default=None)


def share_among(labels: Sequence[str], groups: Groups) -> float:
    """The share of the `labels` that name one of the `groups`."""
    known = set(map(_spelt, groups))
    return sum(_spelt(label) in known for label in labels) / len(labels)


def require_labels(labels: Sequence[str], known: Groups, axis: str) -> None:
    """Refuse `labels` unless they name each of those `known` for an `axis`, once."""
    if are_alike(labels, known):
        return
    spelt = [_spelt(label) for label in labels]
    wanted = set(map(_spelt, known))
    for at, label in enumerate(labels):
        if spelt[at] not in wanted:
            raise unknown(f"label of the axis {axis}:", label, map(str, known))
    if len(set(spelt)) < len(spelt):
        twice = collections.Counter(spelt).most_common(1)[0][0]
        raise InputError(f"the label '{labels[spelt.index(twice)]}' stands twice. Keep one.")
    absent = next(label for label in known if _spelt(label) not in set(spelt))
    raise InputError(f"the label '{absent}' of the axis {axis} is missing. Give it a value.")


def places_in(table: HeadedTable, column: str, groups: Groups) -> list[int]:
    """The index of the group that each row names in that `column`."""
    cells = table.cells(column)
    distinct = list(dict.fromkeys(cells))
    by_name = {_spelt(group): at for at, group in enumerate(groups)}
    places = {cell: by_name.get(_spelt(cell)) for cell in distinct}
    # Labels such as 01 and 1 may name two groups.
    exactly = {plain(group): at for at, group in enumerate(groups)}
    places |= {cell: exactly[plain(cell)] for cell in distinct if plain(cell) in exactly}
    if (
        None in places.values()
        and (order := _matched(list(map(plain, distinct)), groups)) is not None
    ):
        places = {distinct[row]: at for at, row in enumerate(order)}
    for index, cell in enumerate(cells):
        if places[cell] is None:
            raise unknown(f"group at {table.place(index, column)}:", plain(cell), map(str, groups))
    return [places[cell] or 0 for cell in cells]
