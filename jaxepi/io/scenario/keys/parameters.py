"""The keys of `[parameters]`."""

from typing import Annotated

from jaxepi.io.scenario.forms import (
    DATE,
    DATES,
    MATRIX,
    NUMBER,
    TEXT,
    Choice,
    Numbers,
    OneOf,
    is_numeric,
)

from .base import File

AgeColumn = Annotated[
    str | int | bool,
    OneOf(
        "the name or the position of a column, or true",
        lambda value: isinstance(value, str | int) and value is not False,
        TEXT,
        {"type": "integer"},
        {"const": True},
    ),
]


class ParameterFile(File):
    """A vector or a matrix from a file."""

    column: Choice | None = None
    where: dict[str, object] = {}
    ages: AgeColumn | None = None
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
