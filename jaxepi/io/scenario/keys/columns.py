"""The keys of `[[observe]]`, and the series that they choose from the data's file."""

import collections
import itertools
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Annotated, ClassVar, Literal

from jaxepi.errors import InputError, note, require_known, unknown
from jaxepi.io.scenario.forms import (
    NAMES,
    NUMBER,
    TEXT,
    VECTOR,
    Choice,
    Formula,
    Group,
    OneOf,
    Setting,
    table_of,
)
from jaxepi.io.tables.age_bands import Band, are_bands, bands_of
from jaxepi.io.tables.grids import folded, plain
from jaxepi.io.tables.series.selections import AgeGroup, Selection
from jaxepi.io.tables.table import as_list

from .base import GrownTable
from .components import Kernel
from .model import Model

Distribution = Literal[
    "poisson",
    "negative-binomial",
    "binomial",
    "beta-binomial",
    "normal",
    "rounded-normal",
    "log-normal",
]

_CONTINUOUS = ("normal", "log-normal")


AxisColumns = Annotated[
    str | list[str] | dict[str, str],
    OneOf(
        'an axis, a list of them, or { age = "the column of ages" }', TEXT, NAMES, table_of(TEXT)
    ),
]


Shares = Annotated[
    float | list[float] | str, OneOf('a list of shares, or "estimate"', NUMBER, VECTOR, TEXT)
]


class Observe(GrownTable):
    """How one column arises from the model. With `axis`, it has a series for each label."""

    added_keys: ClassVar[tuple[str, ...]] = ("axis", "file", "complete")
    column: str
    name: str | None = None
    where: dict[str, object] = {}
    ages: str | None = None
    mean: Formula | None = None
    distribution: Distribution | None = None
    group: Group | None = None
    gaps: Literal["missing", "accumulate"] | None = None
    trials: Formula | None = None
    size: Formula | None = None
    sd: Formula | None = None
    delay: Kernel | None = None
    weekday: Setting | None = None
    axis: AxisColumns | None = None
    file: str | None = None
    complete: Shares | None = None

    def axis_columns(self) -> dict[str, str]:
        """Each axis with the column of the data that holds its labels."""
        names = [self.axis] if isinstance(self.axis, str) else self.axis or []
        return names if isinstance(names, dict) else {name: name for name in names}

    def by_label(self, model: Model | None, place: str) -> list["Observe"]:
        """A table for each label of its `axis`, or else itself."""
        columns = self.axis_columns()
        if not columns:
            return [self]
        known = (model or Model()).axis_labels()
        if not known:
            raise InputError(
                f"{place}.axis is given, and [model] has no axes. Add them, or remove it."
            )
        require_known(f"axis in {place}:", columns, known)
        fixed = labels_by_axis(self.group, known, place)
        if both := [name for name in columns if name in fixed]:
            raise InputError(f"{place} has '{both[0]}' under both axis and group. Remove one.")
        by_age = next((name for name in columns if are_bands(known[name])), None)
        tables = []
        for labels in itertools.product(*(known[name] for name in columns)):
            chosen = dict(zip(columns, labels, strict=True))
            changes = {
                "name": f"{self.name or self.column} ({', '.join(labels)})",
                "group": chosen | fixed,
                "where": self.where | {columns[x]: at for x, at in chosen.items() if x != by_age},
                "ages": self.ages or (by_age and columns[by_age]),
            }
            tables.append(self.model_copy(update=changes))
        return tables


def labels_by_axis(
    group: Group | None, axes: Mapping[str, Sequence[str]], place: str
) -> dict[str, str]:
    """The labels that `group` chooses in the table at `place`. A lone one finds its axis."""
    if group is None:
        return {}
    if not axes:
        raise InputError(f"{place}.group names axes, and [model] has none. Give a group's name.")
    if not isinstance(group, dict):
        having = [name for name, own in axes.items() if folded(group) in map(folded, own)]
        if len(having) != 1:
            name = (having or list(axes))[0]
            raise InputError(
                f"{place}.group is '{group}', which is a label of"
                f" {' and '.join(having) or 'no axis'}."
                f' Name the axis too, as in group = {{ {name} = "{axes[name][-1]}" }}.'
            )
        group = {having[0]: group}
    require_known(f"axis in {place}.group:", group, axes)
    chosen = {}
    for name, label in group.items():
        spelt = [folded(each) for each in axes[name]]
        if folded(label) not in spelt:
            raise unknown(f"label of the axis {name} in {place}.group:", label, axes[name])
        chosen[name] = axes[name][spelt.index(folded(label))]
    return chosen


def series_names(tables: Sequence[Observe]) -> list[str]:
    """What the series of each table is called in the data and in results.

    It is the table's `name`, or else its `column`, with its filter in brackets if another series
    has that column too. Tables that read the same values share one name.
    """
    firsts: dict[Hashable, Observe] = {}
    for table in tables:
        firsts.setdefault(_source(table), table)
    columns = collections.Counter(table.column for table in firsts.values())
    brief = collections.Counter(_described(table, keys=False) for table in firsts.values())

    def name_of(table: Observe) -> str:
        if table.name or columns[table.column] == 1:
            return table.name or table.column
        return _described(table, keys=brief[_described(table, keys=False)] > 1)

    return [name_of(firsts[_source(table)]) for table in tables]


def _source(table: Observe) -> Hashable:
    """A key that is equal for two tables if they read the same values."""
    filters = frozenset(
        (folded(key), frozenset(map(folded, as_list(wanted))))
        for key, wanted in table.where.items()
    )
    ages = None if table.ages is None else (folded(table.ages), folded(table.group))
    return table.column, filters, ages, table.file


def _described(table: Observe, keys: bool) -> str:
    choices = [(key, "+".join(map(plain, as_list(each)))) for key, each in table.where.items()]
    labels = table.group.values() if isinstance(table.group, dict) else [table.group]
    choices += [(table.ages, ", ".join(map(plain, labels)))] if table.ages else []
    choices += [("file", table.file)] if table.file and not choices else []
    words = [f"{key} = {value}" if keys else value for key, value in choices]
    return f"{table.column} ({', '.join(words)})" if words else table.column


def selections_of(
    tables: Sequence[Observe],
    cumulative: Sequence[str],
    model: Model | None,
    definitions: Mapping[str, Formula],
) -> list[Selection]:
    """The distinct series that the `tables` ask for.

    Args:
        tables: the scenario's `[[observe]]`.
        cumulative: the columns, or the series, that are running totals.
        model: the scenario's, whose groups or axes may be age bands.
        definitions: the scenario's `[define]`, through which a mean may reach `total(…)`.
    """
    names = series_names(tables)
    known = dict.fromkeys([*(table.column for table in tables), *names])
    for name in cumulative:
        if folded(name) not in map(folded, known):
            raise unknown("column in data.cumulative:", name, known)
    totals = set(map(folded, cumulative))
    selections = {}
    for index, (name, table) in enumerate(zip(names, tables, strict=True)):
        first = names.index(name)
        if _source(tables[first]) != _source(table):
            raise InputError(
                f"observe.{first} and observe.{index} read different values, and both are called"
                f" '{name}'. Give one another name."
            )
        selection = Selection(
            name=name,
            column=table.column,
            where=table.where,
            ages=_age_group(table, model or Model(), f"observe.{index}"),
            cumulative=bool({folded(table.column), folded(name)} & totals),
            gaps=table.gaps,
            counts=None if table.distribution is None else table.distribution not in _CONTINUOUS,
            events=None if table.mean is None else _has_total(str(table.mean), definitions),
            axes=tuple(name for name in table.axis_columns().values() if name in table.where),
        )
        selections.setdefault(name, selection)
    return list(selections.values())


def _has_total(expression: str, definitions: Mapping[str, Formula]) -> bool:
    used = set(re.findall(r"\w+", expression)) & set(definitions)
    # Leaving out the names that were followed ends a circle of definitions.
    others = {name: each for name, each in definitions.items() if name not in used}
    return bool(re.search(r"\btotal\s*\(", expression)) or (
        bool(used) and _has_total(" ".join(str(definitions[name]) for name in used), others)
    )


def group_index(group: Choice, labels: Sequence[str], place: str) -> int:
    """The index of the `group` that the table at `place` gives by its label or by its index."""
    names = [folded(label) for label in labels]
    if folded(group) in names:
        return names.index(folded(group))
    if isinstance(group, int) and 0 <= group < len(labels):
        return group
    raise unknown(f"group in {place}:", group, labels)


def _age_group(table: Observe, model: Model, place: str) -> AgeGroup | None:
    if table.ages is None:
        return None
    if table.group is None:
        raise InputError(
            f'{place}.ages needs the key group, such as group = "20-64", to say which ages to add.'
        )
    groups, group = model.group_labels(), table.group
    if model.axes or isinstance(group, dict):
        known = model.axis_labels()
        chosen = labels_by_axis(group, known, place)
        name = max(chosen, key=lambda name: are_bands(known[name]))
        groups, group = known[name], chosen[name]
    labels = [plain(each) for each in groups or [group]]
    label = labels[group_index(group, labels, place)]
    bands = bands_of(labels)
    if len(bands) < len(labels) or (not groups and isinstance(group, int)):
        raise InputError(
            f'{place} is by age, so model.groups must be age bands, such as ["0-19", "20-64",'
            ' "65+"].'
        )
    band = bands[label]
    if label.isdecimal():
        # A bare number is where a group begins, as it is for populations.
        later = [each.low for each in bands.values() if each.low > band.low]
        band = Band(band.low, min(later, default=math.inf))
    return AgeGroup(column=table.ages, label=label, band=band)


def note_summed_groups(tables: Sequence[Observe], groups: Sequence[str]) -> None:
    """Point out a column that is named after one of the `groups`, but is observed over all."""
    known = set(map(folded, groups))
    for index, table in enumerate(tables if len(groups) > 1 else ()):
        chosen = [table.column, *(each for each in table.where.values() if isinstance(each, str))]
        named = [each for each in chosen if folded(each) in known]
        if table.group is None and table.axis is None and named:
            relation = "is named after" if named[0] == table.column else "is filtered to"
            note(
                f"Column '{series_names(tables)[index]}' {relation} a group, but is compared with"
                f" the sum over all groups. For that group alone, set observe.{index}.group."
            )
