"""`[parameters]`: named numbers, from the scenario itself or from files."""

import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Annotated

import numpy as np

from ....errors import InputError, located, note, unknown
from ....models import ages
from ...expressions import Expression
from ...files import Files
from ...tables.grids import folded
from ...tables.matrices import LabelledMatrix, read_block, read_column
from ..document import checked
from ..entries import Entry
from ..forms import DATE, DATES, MATRIX, NUMBER, Numbers, OneOf, is_numeric
from ..quantities import Dependence, Name
from .base import File

_BAND = re.compile(
    r"(?:age ?_?|x)?[\[(]?(\d+)(?: ?(?:-|–|to|,|_) ?(?:\d+|inf)[\])]?|\+| ?(?:and|or)"
    r" (?:over|older))?(?: years?)?"
)


class ParameterFile(File):
    """A vector or a matrix from a file."""

    column: str | None = None
    where: dict[str, object] = {}
    ages: str | None = None
    bands: Numbers | None = None
    population: str | None = None
    reciprocal: bool = False
    transpose: bool = False


Parameter = Annotated[
    float | list[float] | list[list[float]] | dict[str, object],
    OneOf(
        'a number, a list, a matrix with rows of equal length, or { file = "…" }',
        lambda value: is_numeric(value, 2),
        NUMBER,
        DATE,
        DATES,
        MATRIX,
        table=ParameterFile,
    ),
]


class ParameterEntry(Entry[Parameter]):
    def names(self) -> Iterator[Name]:
        yield Name(self.name, "a parameter", changes_with=Dependence.PARAMETERS, fills_family=True)


def check_used(
    parameters: Collection[str],
    expressions: Mapping[str, Expression],
    family_parameters: Collection[str],
    added: Collection[str],
) -> None:
    """Point out a parameter that nothing uses, or refuse it where it is likely to be misspelt.

    Args:
        parameters: the names in `[parameters]`.
        expressions: all of the scenario's.
        family_parameters: those that the family takes, if there is one.
        added: those that only an override gave.
    """
    mentioned = {name for each in expressions.values() for name in each.mentions("name")}
    used = [*family_parameters, *(name for name in parameters if name in mentioned)]
    for name in parameters:
        if name in used:
            continue
        if family_parameters or name in added:
            raise unknown("parameter", name, used)
        note(f"The parameter '{name}' is used by nothing.")


def lower_edges(labels: Sequence[object]) -> np.ndarray | None:
    """The age at which each label's band begins, if all are such as 0-4, 75+, 30 or <5."""
    texts = [re.sub(r"^(<|under ) ?\d+", "0", folded(label)) for label in labels]
    matches = [_BAND.fullmatch(text) for text in texts]
    return np.array([float(match[1]) for match in matches if match]) if all(matches) else None


class ParameterReader:
    """Reads parameters, with their rows in the order of the model's groups.

    Args:
        given: the scenario's `[parameters]`.
        groups: the labels of the groups, if they have any.
        files: the scenario's files.
    """

    def __init__(
        self, given: Mapping[str, Parameter], groups: Sequence[str | int] | None, files: Files
    ) -> None:
        self._given = given
        self._groups = groups
        self._files = files

    def value(self, name: str) -> np.ndarray:
        """The parameter with this `name`."""
        given = self._given[name]
        if not isinstance(given, dict):
            return np.array(given, dtype=float)
        spec = checked(ParameterFile, given, ("parameters", name))
        with located(f"parameters.{name}"):
            if spec.ages is not None:
                return ages.rebin_population(*self._population(spec), self._group_edges())
            block = self._block(spec)
            if 1 in block.values.shape:
                labels = block.row_labels if block.values.shape[1] == 1 else block.column_labels
                return block.values.ravel()[self._order(labels, block.values.size)]
            return self._matrix(spec, block)

    def _block(self, spec: ParameterFile) -> LabelledMatrix:
        content = self._files.read(spec.file)
        layout = dataclasses.replace(spec.file_layout(), where=spec.where)
        with located(spec.file):
            if spec.column is None:
                return read_block(content, layout, square=True)
            return read_column(content, layout, spec.column, spec.ages)

    def _order(self, labels: list[str] | None, size: int) -> np.ndarray:
        """Rows that are labelled with the groups' names are put in the groups' order."""
        have = [folded(label) for label in labels or ()]
        wanted = [folded(group) for group in self._groups or ()]
        if wanted and sorted(have) == sorted(wanted):
            return np.array([have.index(label) for label in wanted])
        edges = lower_edges(have) if have else None
        return np.arange(size) if edges is None else np.argsort(edges, kind="stable")

    def _group_edges(self) -> np.ndarray:
        edges = lower_edges(self._groups or ["none"])
        if edges is None:
            raise InputError(
                'it is by age, so model.groups must be age bands, such as ["0-19", "20-64", "65+"].'
            )
        return edges

    def _population(self, spec: ParameterFile) -> tuple[np.ndarray, np.ndarray]:
        if spec.column is None:
            raise InputError(
                "ages names the column of ages. Name the column of counts too, with column."
            )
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
        return block.values.ravel()[np.argsort(edges)], np.sort(edges)

    def _matrix(self, spec: ParameterFile, block: LabelledMatrix) -> np.ndarray:
        size = len(block.values)
        if block.values.shape != (size, size):
            raise InputError(
                f"{spec.file} holds {size} × {block.values.shape[1]} numbers. Give a square matrix,"
                " or take one vector from it with the key column."
            )
        rows = self._order(block.row_labels or block.column_labels, size)
        columns = self._order(block.column_labels or block.row_labels, size)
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
        if spec.bands is not None or size != people.size:
            counts = self._finest_population(spec.population)
            matrix = ages.rebin_contacts(matrix, _bands(spec, block), self._group_edges(), *counts)
        return ages.reciprocal_contacts(matrix, people) if spec.reciprocal else matrix

    def _finest_population(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A parameter's counts and the lower edges of their ages, before any regrouping."""
        given = self._given[name]
        if isinstance(given, dict):
            spec = checked(ParameterFile, given, ("parameters", name))
            if spec.ages:
                return self._population(spec)
        return self.value(name), self._group_edges()


def _bands(spec: ParameterFile, block: LabelledMatrix) -> np.ndarray:
    if spec.bands is not None:
        given = np.array(spec.bands, dtype=float)
        return given if given.ndim else given * np.arange(len(block.values))
    labels = block.column_labels or block.row_labels or ["none"]
    edges = None if all(label.lstrip("XV").isdigit() for label in labels) else lower_edges(labels)
    if edges is None:
        raise InputError(
            f"{spec.file} has {len(block.values)} age bands, and does not say which. Give their "
            "width or their lower edges, as in bands = 5."
        )
    return np.sort(edges)
