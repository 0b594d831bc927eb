"""The keys of `[model]`, and of the tables that give its parameters, flows, network and noise."""

import dataclasses
from typing import Annotated, ClassVar, Literal

from pydantic import Discriminator, Field, Tag

from jaxepi.io.scenario.document import ONE_TABLE, SEVERAL_TABLES
from jaxepi.io.scenario.forms import (
    DATE,
    DATES,
    INTEGER,
    MATRIX,
    NUMBER,
    TEXT,
    ByGroup,
    Choice,
    Count,
    Form,
    Formula,
    Listing,
    Names,
    Numbers,
    OneOf,
    Setting,
    any_of,
    list_of,
    table_of,
)
from jaxepi.io.tables.series.base import FileLayout

from .base import File, FileFormat, GrownTable, Table


class _ChosenRows(File):
    where: dict[str, object] = {}

    def layout(self) -> FileLayout:
        """How to read the file, and which of its rows."""
        return dataclasses.replace(self.file_layout(), where=self.where)


class LabelFile(_ChosenRows):
    """Labels from a column of a file, in the order in which they first stand there."""

    column: str


_LISTED = Form(
    lambda value: isinstance(value, list) and all(map(any_of(TEXT, INTEGER).test, value)),
    list_of(any_of(TEXT, INTEGER)).schema,
)
Labels = Annotated[
    list[str | int] | dict[str, object],
    OneOf('a list of labels, or { file = "…", column = "…" }', _LISTED, table=LabelFile),
]


class Model(GrownTable):
    """A built-in family, or the compartments of a model stated as flows."""

    added_keys: ClassVar[tuple[str, ...]] = ("axes", "stages")
    family: str | None = None
    compartments: list[str] | None = None
    infected: list[str] = []
    groups: Labels | None = None
    signed: list[str] = []
    period: Formula | None = None
    axes: dict[str, Labels] | None = None
    stages: dict[str, Count] = {}

    def group_labels(self) -> list[str | int] | None:
        """`groups`. A scenario has read any file of them when it is loaded."""
        return self.groups if isinstance(self.groups, list) else None

    def axis_labels(self) -> dict[str, list[str]]:
        """Likewise `axes`."""
        return {name: list(map(str, labels)) for name, labels in (self.axes or {}).items()}


_TRUE = Form(lambda value: value is True, {"const": True})
AgeColumn = Annotated[
    str | int | bool, OneOf("the name or the position of a column, or true", TEXT, INTEGER, _TRUE)
]


class ParameterFile(_ChosenRows):
    """A vector or a matrix from a file."""

    column: Choice | None = None
    pairs: Annotated[list[str], Field(min_length=3, max_length=3)] | None = None
    axis: Names | None = None
    ages: AgeColumn | None = None
    bands: Numbers | None = None
    population: str | None = None
    reciprocal: bool = False
    transpose: bool = False
    in_order: bool = False


_NESTED = Form(lambda value: isinstance(value, list), {"type": "array"})


class ParameterAlong(Table):
    """A vector along some axes, or a matrix along one. `others` is for labels left out."""

    axis: Names
    others: float | None = None
    values: Annotated[
        list[object] | dict[str, object],
        OneOf("a list, a matrix, or numbers by label", _NESTED, table_of(NUMBER)),
    ]


Parameter = Annotated[
    float | list[float] | list[list[float]] | dict[str, object],
    OneOf(
        'a number, a list, a matrix with rows of equal length, { axis = "…", values = […] } or'
        ' { file = "…" }',
        NUMBER,
        DATE,
        DATES,
        MATRIX,
        table=(ParameterFile, ParameterAlong),
    ),
]


class Flow(GrownTable):
    """Individuals moving at `rate dt + noise dW`."""

    added_keys: ClassVar[tuple[str, ...]] = ("axis",)
    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: bool = False
    noise: Formula | None = None
    brownian: str | None = None
    route: Listing | None = None
    axis: str | None = None


class Network(FileFormat):
    """The degree distribution of a network model."""

    degrees: Literal["poisson", "power-law", "edges", "table"]
    mean: Formula | None = None
    exponent: Formula | None = None
    min_degree: Count | None = None
    max_degree: Count | None = None
    file: str | None = None
    columns: Annotated[list[Choice], Field(min_length=2, max_length=2)] | None = None
    weights: Setting | None = None
    mean_degree: Formula | None = None


class Correlations(Table):
    """A correlation matrix as the product of one between compartments and one between groups."""

    compartments: Numbers | None = None
    groups: Numbers | None = None


Correlation = Annotated[
    list[list[float]] | dict[str, object],
    OneOf("a square matrix", MATRIX, table=Correlations),
]


class Noise(GrownTable):
    """Noise that adds to any on the flows."""

    added_keys: ClassVar[tuple[str, ...]] = ("by_group",)
    kind: Literal["around-equilibrium", "proportional", "demographic", "flow"] | None = None
    sigma: dict[str, Setting] = {}
    correlation: Correlation | None = None
    convention: Literal["ito", "stratonovich"] = "ito"
    about: Literal["endemic", "disease-free"] | None = None
    by_group: ByGroup | None = None


Noises = Annotated[
    Annotated[Noise, Tag(ONE_TABLE)] | Annotated[list[Noise], Tag(SEVERAL_TABLES)],
    Discriminator(lambda value: SEVERAL_TABLES if isinstance(value, list) else ONE_TABLE),
]
