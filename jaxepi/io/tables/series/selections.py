"""Which rows of a table make up one series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.tables.age_bands import Band, bands_of, of_all_ages
from jaxepi.io.tables.grids import folded, plain
from jaxepi.io.tables.table import HeadedTable, find_table

from .base import FileLayout

_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|all|alle|overall|both|sum|summe|gesamt|insgesamt"
    r"|tous|toutes|todos|ensemble|national|nationwide|合計|総数|全国)(?:[ _:(].*)?|.*[ _]total"
)


@dataclass(frozen=True)
class AgeGroup:
    """The rows whose age, in that `column`, lies in the `band` of the group with that `label`."""

    column: str
    label: str
    band: Band


@dataclass(frozen=True)
class Selection:
    """One series that is wanted from a file.

    Attributes:
        where: its own row filter, on top of the file's.
        cumulative: whether the file has its running totals.
        gaps: what a time without a value means, if the scenario says.
        counts: whether its values are counts, if the scenario says.
        events: whether it is observed as new events rather than as a level, if the scenario says.
        axes: those columns of `where` that hold the labels of an axis, which has a series for each.
    """

    name: str
    column: str
    where: Mapping[str, object] = field(default_factory=dict)
    ages: AgeGroup | None = None
    cumulative: bool = False
    gaps: str | None = None
    counts: bool | None = None
    events: bool | None = None
    axes: tuple[str, ...] = ()

    @property
    def accumulates(self) -> bool:
        return self.gaps == "accumulate"


def is_total(label: object) -> bool:
    """Whether a `label` such as Total or All ages says that its row holds other rows."""
    return bool(_TOTAL.fullmatch(folded(label)))


def filter_columns(layout: FileLayout, selections: Sequence[Selection]) -> list[str]:
    """The columns by which rows are chosen."""
    own = [name for each in selections for name in each.where]
    return [*layout.where, *own, *(each.ages.column for each in selections if each.ages)]


def table_for(
    content: bytes, layout: FileLayout, selections: Sequence[Selection], *columns: str
) -> HeadedTable:
    """The whole table that has these `columns`, and rows for each of the `selections`."""
    wanted = [*columns, *filter_columns(layout, selections)]
    table = find_table(content, layout, wanted, [each.where for each in selections])
    table.require_rows()
    return table


def passing(table: HeadedTable, filters: Mapping[str, object]) -> np.ndarray:
    """Which rows match all the `filters`."""
    passed = np.ones(len(table.rows), bool)
    for column, wanted in filters.items():
        passed &= table.matching(column, wanted)
    return passed


def wanted_rows(
    whole: HeadedTable, layout: FileLayout, selections: Sequence[Selection]
) -> HeadedTable:
    """The rows that pass the file's filter, and that of at least one of the `selections`."""
    table = whole.where(layout.where)
    for column in dict.fromkeys(name for each in selections for name in each.axes):
        labels = [each.where[column] for each in selections if column in each.axes]
        cells = table.cells(column)
        left_out = np.flatnonzero(~table.matching(column, labels)).tolist()
        if strange := [at for at in left_out if not is_total(cells[at])]:
            note(
                f"{len(strange)} row(s) are left out, since the model has no label such as"
                f" '{plain(cells[strange[0]])[:40]}', at {table.place(strange[0], column)}. Correct"
                " it, or choose rows with data.where."
            )
    return table.only(np.any([passing(table, each.where) for each in selections], axis=0))


def chosen_rows(table: HeadedTable, selection: Selection) -> np.ndarray:
    """The indices of the rows that belong to the `selection`."""
    indices = np.flatnonzero(passing(table, selection.where))
    if selection.ages is None:
        return indices
    return indices[_within(table, indices, selection.ages)]


def _within(table: HeadedTable, indices: np.ndarray, group: AgeGroup) -> np.ndarray:
    cells = table.cells(group.column)
    labels = [plain(cells[index]) for index in indices]
    bands = bands_of(labels)
    totals = of_all_ages(bands)
    bands = {label: band for label, band in bands.items() if label not in totals}

    def first_place(label: str) -> str:
        return table.place(int(indices[labels.index(label)]), group.column)

    if labels and not bands:
        raise InputError(
            f"{first_place(labels[0])}: '{labels[0][:40]}' is not an age such as 7, 5-9 or 85+,"
            " and no other row has one. Check the key ages."
        )
    for label, band in bands.items():
        if group.band.meets(band) and not group.band.holds(band):
            raise InputError(
                f"{first_place(label)}: the ages '{label}' lie partly inside the group"
                f" '{group.label}' and partly outside, and a count cannot be split. Give"
                " model.groups boundaries that the file has too, or leave such rows out with the"
                " key where."
            )
    others = [label for label in dict.fromkeys(labels) if label not in bands]
    strange = [label for label in others if not (label in totals or is_total(label))]
    if strange:
        count = int(np.isin(labels, strange).sum())
        examples = ", ".join(f"'{label[:20]}'" for label in strange[:3])
        note(
            f"{count} of {len(labels)} rows have an unknown age ({examples}), and are in no group."
            f" The first is at {first_place(strange[0])}."
        )
    return np.array([each in bands and group.band.holds(bands[each]) for each in labels], bool)
