"""`[parameters]` and `[define]`: names for numbers, which may be in files, and for expressions."""

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from jaxepi.errors import InputError, UnknownName, located, note, unknown
from jaxepi.io.files import Files
from jaxepi.io.scenario.document import checked
from jaxepi.io.scenario.entries import Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity
from jaxepi.io.scenario.forms import Formula, Numbers
from jaxepi.io.scenario.keys.model import Parameter, ParameterFile
from jaxepi.io.tables.age_bands import lower_edges, overlapping
from jaxepi.io.tables.labels import Groups, are_alike, is_numbering, order_of, require_groups
from jaxepi.io.tables.matrices import (
    CHOOSE_COLUMNS,
    LabelledMatrix,
    read_block,
    read_column,
)
from jaxepi.io.tables.populations import read_by_age, read_positions
from jaxepi.io.tables.series.base import FileLayout
from jaxepi.models import ages

_POPULATION_NAME = re.compile(r"n0?|pop\w*|people", re.IGNORECASE)


class ParameterEntry(Entry[Parameter]):
    def names(self) -> Iterator[Name]:
        yield Name(self.name, "a parameter", changes_with=Dependence.PARAMETERS, fills_family=True)


class DefinitionEntry(Entry[Formula]):
    def names(self) -> Iterator[Name]:
        yield Name(
            self.name, "a definition", changes_with=None, source=self.place, fills_family=True
        )

    def quantities(self) -> Iterator[Quantity]:
        # A definition may use anything. What it uses is checked wherever it is used in turn.
        yield Quantity(self.place, str(self.table), may_use=Dependence.TOTALS)


def check_used(
    outline: Outline, family_parameters: Collection[str], added: Collection[str]
) -> None:
    """Point out a parameter that nothing uses, or refuse it where it is likely to be misspelt.

    That is likely in a family, and among the parameters that only an override has `added`.
    """
    parameters = [entry.name for entry in outline.entries if isinstance(entry, ParameterEntry)]
    mentioned = outline.mentioned
    used = [*family_parameters, *(name for name in parameters if name in mentioned)]
    for name in parameters:
        if name in used:
            continue
        if family_parameters or name in added:
            raise unknown("parameter", name, used)
        note(f"The parameter '{name}' is used by nothing.")


class ParameterReader:
    """Reads parameters, with their rows in the order of the model's groups.

    Args:
        given: the scenario's `[parameters]`.
        groups: the labels of the groups, if they have any.
        stored: whether the scenario comes from a result, which must open whatever its labels.
        populations: those that are already read: their counts, with the lower edges of their ages
            unless those are the groups.
    """

    def __init__(
        self,
        given: Mapping[str, Parameter],
        groups: Sequence[str | int] | None,
        files: Files,
        stored: bool = False,
        populations: Mapping[str, tuple[np.ndarray, np.ndarray | None]] | None = None,
    ) -> None:
        self._populations = populations or {}
        self._stored = stored
        self._first_labels: list[list[str]] = []
        self._given = given
        self._groups = groups or ()
        self._files = files

    def value(self, name: str, blamed: bool = True) -> np.ndarray:
        """The parameter with this `name`, which an error gives too if it is to be `blamed`."""
        given = self._given[name]
        if name in self._populations:
            counts, edges = self._populations[name]
            return (
                counts
                if edges is None
                else ages.rebin_population(counts, edges, self._group_edges())
            )
        if not isinstance(given, dict):
            return np.array(given, dtype=float)
        spec = checked(ParameterFile, given, ("parameters", name))
        with located(f"parameters.{name}") if blamed else contextlib.nullcontext():
            if by_age := self.by_age(name, spec):
                return ages.rebin_population(*by_age, self._group_edges())
            if spec.where and spec.column is None and spec.ages is None:
                note(f"parameters.{name}.where is not used without column or ages. All is read.")
            block = self._block(spec)
            if 1 in block.values.shape:
                labels = block.row_labels if block.values.shape[1] == 1 else block.column_labels
                return block.values.ravel()[self._order(spec, labels, block.values.size)]
            return self._matrix(spec, block)

    def _order(self, spec: ParameterFile, labels: list[str] | None, size: int) -> np.ndarray:
        """The order in which to take the rows. Without named groups, the first file names them."""
        if spec.in_order or not labels:
            return np.arange(size)
        groups = self._groups
        if (not groups or is_numbering(groups)) and not are_alike(labels, groups):
            groups = next((each for each in self._first_labels if are_alike(labels, each)), ())
            if not groups and lower_edges(labels) is None:
                self._first_labels.append(labels)
        elif not (self._stored or (spec.population and lower_edges(labels) is not None)):
            with located(spec.file):
                require_groups(labels, groups)
        return order_of(labels, groups, size)

    def _block(self, spec: ParameterFile) -> LabelledMatrix:
        content = self._files.read(spec.file)
        layout = spec.layout()
        with located(spec.file):
            if spec.column is None and spec.ages is None:
                return read_block(content, layout, square=True)
            if spec.column is None:
                return read_by_age(content, layout)
            if isinstance(spec.column, str) and not isinstance(spec.ages, int):
                return _named_column(content, layout, spec.column, spec.ages, self._groups)
            if isinstance(spec.column, int) and type(spec.ages) is int:
                return read_positions(content, layout, spec.ages, spec.column)
            raise InputError(
                "give ages and column as two names, or as two positions counted from 0. With ages"
                " = true, give no column."
            )

    def by_age(self, name: str, spec: ParameterFile) -> tuple[np.ndarray, np.ndarray] | None:
        """The counts and the lower edges of their ages, if they are to be added into the groups."""
        if spec.ages is not None:
            return self._population(spec)
        if spec.population or lower_edges(self._groups) is None:
            return None
        if spec.bands is not None:
            block = self._block(spec)
            counts = block.values.ravel()
            if 1 in block.values.shape and len(counts) != len(self._groups):
                return counts, _given_bands(spec.bands, len(counts))
        # Only people can be added up. A rate by age must say so, or be given for the groups.
        if spec.column is not None or not self.is_population(name):
            return None
        try:
            counts, edges = self._population(spec.model_copy(update={"ages": True}))
        except InputError:
            # Without ages it may still be a plain list, with one count for each group.
            if self._is_by_group(spec):
                return None
            raise
        if not self._is_by_group(spec):
            return counts, edges
        return None

    def _is_by_group(self, spec: ParameterFile) -> bool:
        """Whether the file is a vector or a matrix with one entry for each group."""
        try:
            shape = self._block(spec).values.shape
        except InputError:
            return False
        return set(shape) <= {1, len(self._groups)}

    def is_population(self, name: str) -> bool:
        named = [each.get("population") for each in self._given.values() if isinstance(each, dict)]
        return name in named or bool(_POPULATION_NAME.fullmatch(name))

    def _group_edges(self) -> np.ndarray:
        edges = lower_edges(self._groups)
        if edges is None:
            raise InputError(
                'it is by age, so model.groups must be age bands, such as ["0-19", "20-64", "65+"].'
            )
        return edges

    def _population(self, spec: ParameterFile) -> tuple[np.ndarray, np.ndarray]:
        block = self._block(spec)
        labels = block.row_labels or []
        odd = next((label for label in labels if lower_edges([label]) is None), None)
        edges = lower_edges(labels)
        if edges is None or len(set(edges)) < len(edges) or (block.values < 0).any():
            cause = (
                f"'{odd}' is not an age such as 7, 5-9 or 85+"
                if odd
                else "an age is repeated, or a count is negative"
            )
            raise InputError(
                f"{spec.file}: {cause}. Correct it, or choose rows with the key where."
            )
        # In 0-5 and 5-9, the 5 is only a way of writing where one band ends.
        if pair := overlapping(labels, allowed=1):
            raise InputError(
                f"{spec.file}: the ages '{pair[0]}' and '{pair[1]}' overlap, so their people would"
                " count twice. Delete one, or choose rows with the key where."
            )
        return block.values.ravel()[np.argsort(edges)], np.sort(edges)

    def _matrix(self, spec: ParameterFile, block: LabelledMatrix) -> np.ndarray:
        size = len(block.values)
        if block.values.shape != (size, size):
            raise InputError(
                f"{spec.file} holds {size} × {block.values.shape[1]} numbers, which is no square"
                f" matrix. {CHOOSE_COLUMNS}"
            )
        # A side that is only numbered is in the order of the other.
        sides = [each for each in (block.row_labels, block.column_labels) if each]
        naming = [each for each in sides if are_alike(each, self._groups) or not is_numbering(each)]
        sides = naming or sides or [None]
        rows, columns = self._order(spec, sides[0], size), self._order(spec, sides[-1], size)
        matrix = block.values[np.ix_(rows, columns)]
        matrix = matrix.T if spec.transpose else matrix
        if spec.population is None:
            if spec.reciprocal or spec.bands is not None:
                raise InputError(
                    "bands and reciprocal need the key population: the name of that parameter."
                )
            return matrix
        source = self._given.get(spec.population)
        if source is None or (isinstance(source, dict) and "population" in source):
            raise InputError(
                f"population is '{spec.population}'. Name the parameter that holds the population."
            )
        people = self.value(spec.population)
        other_ages = naming and lower_edges(naming[0]) is not None and self._groups
        other_ages = other_ages and not (spec.in_order or are_alike(naming[0], self._groups))
        if spec.bands is not None or size != people.size or other_ages:
            counts = self._finest_population(spec.population)
            matrix = ages.rebin_contacts(matrix, _bands(spec, block), self._group_edges(), *counts)
        return ages.reciprocal_contacts(matrix, people) if spec.reciprocal else matrix

    def _finest_population(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A parameter's counts and the lower edges of their ages, before any regrouping."""
        given = self._given[name]
        if name in self._populations:
            counts, edges = self._populations[name]
            return counts, self._group_edges() if edges is None else edges
        if isinstance(given, dict):
            spec = checked(ParameterFile, given, ("parameters", name))
            if by_age := self.by_age(name, spec):
                return by_age
        return self.value(name), self._group_edges()


def _named_column(
    content: bytes, layout: FileLayout, column: str, labels: str | None, groups: Groups
) -> LabelledMatrix:
    try:
        return read_column(content, layout, column, labels, groups)
    except UnknownName as error:
        if labels is None or error.what != "column":
            raise
        raise InputError(
            f"{error} If the ages are the headings, or there is no header, set ages = true and"
            " remove the key column."
        ) from error


def _given_bands(bands: Numbers, count: int) -> np.ndarray:
    """The lower edges of `count` bands. The key `bands` lists them, or gives their width."""
    given = np.array(bands, dtype=float)
    return given if given.ndim else given * np.arange(count)


def _bands(spec: ParameterFile, block: LabelledMatrix) -> np.ndarray:
    if spec.bands is not None:
        return _given_bands(spec.bands, len(block.values))
    labels = block.column_labels or block.row_labels or []
    edges = None if all(label.lstrip("XV").isdigit() for label in labels) else lower_edges(labels)
    if edges is None:
        raise InputError(
            f"{spec.file} has {len(block.values)} age bands, and does not say which. Give their "
            "width or their lower edges, as in bands = 5."
        )
    return np.sort(edges)
