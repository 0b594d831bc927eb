"""`[panel]`: the units that a scenario's files name, and the tables of each one alone."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxepi.errors import InputError, UnknownName, located, note, unknown
from jaxepi.io.files import Files
from jaxepi.io.tables.grids import folded, plain
from jaxepi.io.tables.matrices import rows_with_values
from jaxepi.io.tables.numbers import is_value
from jaxepi.io.tables.series.base import FileLayout
from jaxepi.io.tables.table import HeadedTable, find_table

from .document import Raw, checked
from .keys.model import ParameterFile
from .schema import Document, Panel


@dataclasses.dataclass(frozen=True)
class _ByUnit:
    """A file that has the panel's column.

    Attributes:
        place: the keys that lead to its table in the scenario.
        names: each unit as it compares, and as the file spells it.
    """

    place: tuple[str, ...]
    file: str
    names: dict[str, str]

    def spelling(self, unit: str, by: str) -> str:
        """How this file writes `unit`, which it must have."""
        if folded(unit) in self.names:
            return self.names[folded(unit)]
        where = f"{'.'.join(self.place)}: {self.file}"
        if other := same_code(unit, self.names.values()):
            raise InputError(f"{where} has the {by} '{other}', and not '{unit}'. {LOST_ZERO}")
        raise InputError(
            f"{where} has no row for the {by} '{unit}'. Add one, or list the others in panel.units."
        )


LOST_ZERO = (
    "A code has lost its leading zero, as it does in a spreadsheet. Keep such codes as text, and"
    " write them alike everywhere."
)


def same_code(code: str, others: Iterable[str]) -> str | None:
    """One of the `others` that differs from `code` only in leading zeros."""
    alike = (x for x in others if x != code and x.isdecimal() and code.isdecimal())
    return next((each for each in alike if int(each) == int(code)), None)


def tables_by_unit(raw: Raw, document: Document, files: Files) -> dict[str, Raw]:
    """Each unit's name, with the tables of a scenario for it alone."""
    panel = document.panel
    assert panel is not None
    data = list(_data_files(document, files, panel.by))
    others = list(_other_files(document, files, panel.by))
    if not data + others:
        raise InputError(
            f"panel.by is '{panel.by}', and no file has that column. Add [data], with a column that"
            " names each row's unit."
        )
    return {
        unit: _of_unit(raw, unit, panel.by, data + others, files)
        for unit in _chosen(panel, (data + others)[0])
    }


def _chosen(panel: Panel, source: _ByUnit) -> list[str]:
    present = list(source.names.values())
    for name in present:
        if other := same_code(name, present):
            raise InputError(
                f"{source.file} has the {panel.by} '{name}' and '{other}'. {LOST_ZERO}"
            )
    if not present:
        raise InputError(f"no row of {source.file} has a {panel.by}. Check panel.by.")
    wanted = list(map(plain, panel.units or present))
    for name in (name for name in wanted if folded(name) not in source.names):
        if other := same_code(name, present):
            raise InputError(
                f"panel.units has {name}, and {source.file} has '{other}'. {LOST_ZERO}"
            )
        raise unknown("unit in panel.units:", name, present)
    return list(dict.fromkeys(source.names[folded(name)] for name in wanted))


def _names_in(table: HeadedTable, by: str, file: str) -> dict[str, str]:
    """The units of the rows that hold a value, unlike a note under the table."""
    at = table.index(by)
    names: dict[str, str] = {}
    seen = set()
    for index, (_, row) in enumerate(table.rows):
        if row[at] in seen or not any(is_value(x) for place, x in enumerate(row) if place != at):
            continue
        seen.add(row[at])
        if not plain(row[at]):
            note(f"{file}: {table.place(index)} has no {by}. Such rows are in no unit.")
        elif not plain(row[0]).startswith("#"):
            names.setdefault(folded(row[at]), plain(row[at]))
    return names


def _table(content: bytes, layout: FileLayout, columns: Sequence[str]) -> HeadedTable:
    return find_table(content, layout, [*columns, *layout.where]).where(layout.where)


def _data_files(document: Document, files: Files, by: str) -> Iterator[_ByUnit]:
    for table in document.data_tables():
        with located("data.file"):
            content = files.read(str(table.file))
        with located(f"panel.by: {table.file}"):
            found = _table(
                content, dataclasses.replace(table.file_layout(), where=table.where), [by]
            )
            yield _ByUnit(("data",), str(table.file), _names_in(found, by, str(table.file)))


def _other_files(document: Document, files: Files, by: str) -> Iterator[_ByUnit]:
    """Those files of covariates and of parameters that have the column `by`."""
    layouts = {}
    if table := document.covariates:
        layout = dataclasses.replace(table.file_layout(), where=table.where)
        layouts["covariates",] = table.file, layout
    for name, given in document.parameters.items():
        if isinstance(given, dict) and "file" in given and {"column", "pairs"} & set(given):
            spec = checked(ParameterFile, given, ("parameters", name))
            layouts["parameters", name] = spec.file, spec.layout()
    for place, (file, layout) in layouts.items():
        with located(".".join(place)):
            content = files.read(file)
        try:
            found = _table(content, layout, [by])
        except UnknownName:
            # It holds for all the units. If a filter is at fault, its own reader says so.
            continue
        yield _ByUnit(place, file, _names_in(found, by, file))


def _of_unit(raw: Raw, unit: str, by: str, sources: Sequence[_ByUnit], files: Files) -> Raw:
    own: Any = copy.deepcopy(
        {heading: table for heading, table in raw.items() if heading != "panel"}
    )
    for source in sources:
        name = source.spelling(unit, by)
        heading, *key = source.place
        tables = own[heading][key[0]] if key else own[heading]
        for table in tables if isinstance(tables, list) else [tables]:
            others = {k: x for k, x in table.get("where", {}).items() if folded(k) != folded(by)}
            table["where"] = others | {by: name}
        if key and (number := _one_number(own[heading][key[0]], source, files)) is not None:
            own[heading][key[0]] = number
    if "forecast" in own:
        own["forecast"]["location"] = unit
    return own


def _one_number(table: dict[str, object], source: _ByUnit, files: Files) -> float | None:
    """The value of a parameter of which a unit has one row. Any other is read as a vector is."""
    spec = checked(ParameterFile, table, source.place)
    if not isinstance(spec.column, str) or spec.ages or spec.axis:
        return None
    with located(f"{'.'.join(source.place)}: {spec.file}"):
        _, values = rows_with_values(
            files.read(spec.file), spec.layout(), [spec.column], spec.column
        )
    return float(values[0]) if len(values) == 1 else None
