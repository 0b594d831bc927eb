"""The keys of `[model]`, and of the tables that give its parameters, flows, network and noise."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from jaxepi.io.scenario.document import ONE_TABLE, SEVERAL_TABLES
from jaxepi.io.scenario.forms import (
    DATE,
    DATES,
    INTEGER,
    MATRIX,
    NUMBER,
    TEXT,
    Choice,
    Count,
    Form,
    Formula,
    Listing,
    Numbers,
    OneOf,
    Setting,
)

from .base import File, FileFormat, Table


class Model(Table):
    """A built-in family, or the compartments of a model stated as flows."""

    family: str | None = None
    compartments: list[str] | None = None
    infected: list[str] = []
    groups: list[Choice] | None = None
    signed: list[str] = []
    period: Formula | None = None


_TRUE = Form(lambda value: value is True, {"const": True})
AgeColumn = Annotated[
    str | int | bool, OneOf("the name or the position of a column, or true", TEXT, INTEGER, _TRUE)
]


class ParameterFile(File):
    """A vector or a matrix from a file."""

    column: Choice | None = None
    pairs: Annotated[list[str], Field(min_length=3, max_length=3)] | None = None
    where: dict[str, object] = {}
    ages: AgeColumn | None = None
    bands: Numbers | None = None
    population: str | None = None
    reciprocal: bool = False
    transpose: bool = False
    in_order: bool = False


Parameter = Annotated[
    float | list[float] | list[list[float]] | dict[str, object],
    OneOf(
        'a number, a list, a matrix with rows of equal length, or { file = "…" }',
        NUMBER,
        DATE,
        DATES,
        MATRIX,
        table=ParameterFile,
    ),
]


class Flow(Table):
    """Individuals moving at `rate dt + noise dW`."""

    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: bool = False
    noise: Formula | None = None
    brownian: str | None = None
    route: Listing | None = None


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


class Noise(Table):
    """Noise that adds to any on the flows."""

    kind: Literal["around-equilibrium", "proportional", "demographic", "flow"] | None = None
    sigma: dict[str, Setting] = {}
    correlation: Correlation | None = None
    convention: Literal["ito", "stratonovich"] = "ito"
    about: Literal["endemic", "disease-free"] | None = None


Noises = Annotated[
    Annotated[Noise, Tag(ONE_TABLE)] | Annotated[list[Noise], Tag(SEVERAL_TABLES)],
    Discriminator(lambda value: SEVERAL_TABLES if isinstance(value, list) else ONE_TABLE),
]
