"""Parameters that know their axes, and sparse matrices from tables of pairs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, located, require_known
from jaxepi.io.files import Files
from jaxepi.io.scenario.document import checked
from jaxepi.io.scenario.expressions.placements import Placement, by_length
from jaxepi.io.scenario.keys.model import Model, Parameter, ParameterAlong, ParameterFile
from jaxepi.io.tables.age_bands import lower_edges
from jaxepi.io.tables.by_labels import LongTable, read_long, read_pairs
from jaxepi.io.tables.labels import are_alike, is_numbering, order_of, require_labels, share_among
from jaxepi.io.tables.matrices import read_block
from jaxepi.models import ages
from jaxepi.models.axes import Axes
from jaxepi.models.selection import listed
from jaxepi.numerics.linalg.sparse import SparseMatrix

from .parameters import ParameterReader

_GROUPS = "group"
"""Stands for the one axis of a model that lists its groups."""


class Placed(NamedTuple):
    """A parameter's numbers, with their `placement` if that is known, and any sparse `pairs`."""

    values: np.ndarray
    placement: Placement | None = None
    pairs: SparseMatrix | None = None


def axes_of(table: Model) -> Axes | None:
    """Those that `[model]` states, once any files of labels have been read."""
    if table.axes is None:
        return None
    with located("model.axes"):
        return Axes(**table.axis_labels())


class PlacingReader:
    """Reads any parameter. The arguments are those of `ParameterReader`, with the `[model]`."""

    def __init__(
        self, given: Mapping[str, Parameter], model: Model, files: Files, stored: bool = False
    ) -> None:
        self._given = given
        self._files = files
        self._axes = axes_of(model)
        self._groups = model.group_labels()
        self._flat = ParameterReader(given, self._groups, files, stored)

    def placed(self, name: str) -> Placed:
        """The parameter with this `name`."""
        given = self._given[name]
        if not isinstance(given, dict):
            return Placed(np.array(given, dtype=float))
        place = "parameters", name
        spec = checked(ParameterAlong if "values" in given else ParameterFile, given, place)
        with located(".".join(place)):
            named = None if spec.axis is None else tuple(listed(spec.axis))
            if named is not None:
                if self._axes is None:
                    raise InputError(
                        "axis is given, and [model] has no axes. Add them, or remove it."
                    )
                require_known("axis", named, self._axes.names)
            if isinstance(spec, ParameterAlong):
                return self._inline(spec, named or ())
            if spec.pairs:
                return self._sparse(spec, named)
            if self._axes is not None:
                return self._from_file(name, spec, named, self._axes)
        return Placed(self._flat.value(name))

    def _inline(self, spec: ParameterAlong, named: tuple[str, ...]) -> Placed:
        assert self._axes is not None
        given = spec.values
        if isinstance(given, dict):
            labels = self._axes.labels[self._axes.place(named[0])]
            if spec.others is not None:
                require_known(f"label of the axis {named[0]}:", given, labels)
                given = dict.fromkeys(labels, spec.others) | given
            require_labels(list(given), labels, named[0])
            given = [list(given.values())[at] for at in order_of(list(given), labels, len(labels))]
        elif spec.others is not None:
            raise InputError("others goes with values by label, such as { north = 1 }. Remove it.")
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError("values must be numbers, in rows of equal length.") from error
        return _along(values, named, self._axes)

    def _sparse(self, spec: ParameterFile, named: tuple[str, ...] | None) -> Placed:
        others = [key for key in ("column", "ages", "bands", "population") if getattr(spec, key)]
        if others or spec.reciprocal or len(named or "") > 1:
            key = others[0] if others else "reciprocal" if spec.reciprocal else "a second axis"
            raise InputError(f"pairs gives a sparse matrix along one axis. Remove {key}.")
        if self._axes is None and not self._groups:
            raise InputError("pairs names groups, so it needs model.groups or model.axes.")
        axes = self._axes or Axes(**{_GROUPS: self._groups or ()})
        labels = {name: axes.labels[axes.place(name)] for name in named or axes.names}
        with located(spec.file):
            found = read_pairs(self._files.read(spec.file), spec.layout(), spec.pairs or (), labels)
        sides = (found.columns, found.rows) if spec.transpose else (found.rows, found.columns)
        size = axes.sizes[found.axis]
        pairs = SparseMatrix(*sides, found.values, (size, size))
        placement = Placement((found.axis,) if self._axes else None, matrix=True)
        return Placed(found.values, placement, pairs)

    def _from_file(
        self, name: str, spec: ParameterFile, named: tuple[str, ...] | None, axes: Axes
    ) -> Placed:
        if (table := self._long(name, spec, named, axes)) is not None:
            return Placed(_in_bands(table, axes), Placement(table.axes))
        if named is None or len(named) == 2:
            if wide := self._wide(spec, named, axes):
                return wide
            named = named or self._axis_by_labels(name, spec, axes)
        if named is None:
            values = ParameterReader(self._given, None, self._files).value(name, blamed=False)
            remedy = f'Say which, as in axis = "{axes.names[0]}".'
            return Placed(values, by_length(spec.file, values.shape, axes, remedy))
        if len(named) > 1:
            raise InputError(
                f"{spec.file} has no labels for {' and '.join(named)}. Give it a column for each of"
                " those axes, and name that of the values with the key column."
            )
        axis = "".join(named)
        labels = axes.labels[axes.place(axis)]
        known = {}
        if isinstance(spec.population, str) and spec.population in self._given:
            known = {spec.population: self._people(spec.population, axis, axes)}
        self._require_labels(spec, axis, labels, name)
        reader = ParameterReader(self._given, labels, self._files, populations=known)
        return _along(reader.value(name, blamed=False), named, axes)

    def _long(
        self, name: str, spec: ParameterFile, named: Sequence[str] | None, axes: Axes
    ) -> LongTable | None:
        if not isinstance(spec.column, str) or isinstance(spec.ages, int) or spec.in_order:
            return None
        labels = dict(zip(axes.names, axes.labels, strict=True))
        are_people = self._flat.is_population(name)
        with located(spec.file):
            content = self._files.read(spec.file)
            return read_long(
                content, spec.layout(), spec.column, labels, named, spec.ages, are_people
            )

    def _sides(self, spec: ParameterFile) -> tuple[np.ndarray, list[list[str]]]:
        """A block of numbers, with those of its rows' and columns' labels that name something."""
        with located(spec.file):
            block = read_block(self._files.read(spec.file), spec.layout(), square=True)
        sides = zip((block.row_labels, block.column_labels), block.values.shape, strict=True)
        return block.values, [labels or [] if size > 1 else [] for labels, size in sides]

    def _wide(self, spec: ParameterFile, named: Sequence[str] | None, axes: Axes) -> Placed | None:
        """A table with one axis down its side, and another across its top."""
        if spec.column is not None or spec.ages is not None or spec.population is not None:
            return None
        values, sides = self._sides(spec)
        found = [_axes_like(labels, axes, named) for labels in sides]
        if any(len(each) != 1 for each in found) or found[0] == found[1]:
            return None
        for at, (labels, (axis,)) in enumerate(zip(sides, found, strict=True)):
            known = axes.labels[axes.place(axis)]
            with located(spec.file):
                require_labels(labels, known, axis)
            values = np.take(values, order_of(labels, known, len(known)), at)
        return Placed(values, Placement((found[0][0], found[1][0])))

    def _axis_by_labels(self, name: str, spec: ParameterFile, axes: Axes) -> tuple[str] | None:
        by_age = [x for x, labels in zip(axes.names, axes.labels, strict=True) if _are_ages(labels)]
        if spec.ages is not None or spec.bands is not None or spec.population is not None:
            found = by_age
            if len(found) != 1:
                raise InputError(
                    'it is by age, and no one axis has age bands such as "0-19" and "65+". Give'
                    " the key axis."
                )
        elif spec.column is None and not spec.in_order:
            labels = next(filter(None, self._sides(spec)[1]), [])
            found = _axes_like(labels, axes, None)
            if not found and labels and not is_numbering(labels):
                if self._flat.is_population(name) and len(by_age) == 1 and _are_ages(labels):
                    return (by_age[0],)
                raise InputError(
                    f"{spec.file} has labels such as '{labels[0][:40]}', which no axis has. Spell"
                    " them as in model.axes, or give axis with in_order = true."
                )
        else:
            found = []
        if len(found) > 1:
            raise InputError(
                f"the labels in {spec.file} are those of the axes {' and '.join(found)} alike. Say"
                f' which, as in axis = "{found[0]}".'
            )
        return (found[0],) if found else None

    def _require_labels(
        self, spec: ParameterFile, axis: str, known: Sequence[str], name: str
    ) -> None:
        regrouped = spec.ages is not None or spec.population is not None or spec.bands is not None
        if regrouped or spec.in_order or spec.column is not None:
            return
        for labels in self._sides(spec)[1]:
            is_population = (
                self._flat.is_population(name) and _are_ages(labels) and _are_ages(known)
            )
            if labels and not (is_numbering(labels) or is_population):
                with located(spec.file):
                    require_labels(labels, known, axis)

    def _people(self, name: str, axis: str, axes: Axes) -> tuple[np.ndarray, np.ndarray | None]:
        """A population added up over its other axes, with its own age bands if they are finer."""
        given = self._given[name]
        if isinstance(given, dict) and "file" in given:
            spec = checked(ParameterFile, given, ("parameters", name))
            if spec.population is not None:
                raise InputError(
                    f"population is '{name}'. Name the parameter that holds the people."
                )
            table = self._long(name, spec, None, axes)
            if table is not None and table.ages is not None and table.axes[0] == axis:
                return table.values.reshape(len(table.values), -1).sum(axis=1), table.ages
            reader = ParameterReader(self._given, axes.labels[axes.place(axis)], self._files)
            if table is None and (by_age := reader.by_age(name, spec)):
                return by_age
        values, placement, _ = self.placed(name)
        remedy = "State its axis."
        placement = placement or by_length(f"parameters.{name}", values.shape or (1,), axes, remedy)
        own = placement.axes or axes.names
        if axis not in own or placement.matrix:
            raise InputError(f"population is '{name}', which is not by {axis}. Name one that is.")
        by_axis = np.moveaxis(values.reshape([axes.sizes[x] for x in own]), own.index(axis), 0)
        return by_axis.reshape(len(by_axis), -1).sum(axis=1), None


def _are_ages(labels: Sequence[str]) -> bool:
    return lower_edges(labels) is not None and not is_numbering(labels)


def _axes_like(labels: Sequence[str], axes: Axes, among: Sequence[str] | None) -> list[str]:
    """The axes that these `labels` name, wholly or else for the most part."""
    known = {name: axes.labels[axes.place(name)] for name in among or axes.names}
    alike = [name for name, own in known.items() if labels and are_alike(labels, own)]
    if alike or not labels or is_numbering(labels):
        return alike
    return [name for name, own in known.items() if share_among(labels, own) >= 0.5]


def _in_bands(table: LongTable, axes: Axes) -> np.ndarray:
    if table.ages is None:
        return table.values
    into = lower_edges(axes.labels[axes.place(table.axes[0])])
    assert into is not None
    return np.apply_along_axis(ages.rebin_population, 0, table.values, table.ages, into)


def _along(values: np.ndarray, named: tuple[str, ...], axes: Axes) -> Placed:
    shape = tuple(axes.sizes[name] for name in named)
    is_matrix = len(named) == 1 and values.shape == shape * 2
    if values.shape == shape or is_matrix:
        return Placed(values, Placement(named, is_matrix))
    fitting = [name for name, size in axes.sizes.items() if {size} == set(values.shape)]
    remedy = f'It would suit axis = "{fitting[0]}".' if fitting else "Give one for each label."
    raise InputError(
        f"it has {' × '.join(map(str, values.shape or (1,)))} values, and along"
        f" {' and '.join(named)} there are {' × '.join(map(str, shape))} labels. {remedy}"
    )
