"""`[sweep]`: ensembles at many values."""

from typing import Annotated

from pydantic import Field, WithJsonSchema

from jaxepi.io.scenario.forms import DATE, DATES, MATRIX, NUMBER, Bounds, Count, OneOf, is_numeric
from jaxepi.io.scenario.keys.base import Table

End = Annotated[float, WithJsonSchema({"anyOf": [NUMBER, DATE]})]


class Span(Table):
    """Evenly spaced values."""

    first: End = Field(alias="from")
    last: End = Field(alias="to")
    points: Count


Axis = Annotated[
    list[float] | list[list[float]] | dict[str, object],
    OneOf(
        "a list, or { from, to, points }",
        lambda value: isinstance(value, list) and is_numeric(value, 2),
        DATES,
        MATRIX,
        table=Span,
    ),
]


class Sweep(Table):
    """Ensembles over a grid or a sample of values."""

    grid: dict[str, Axis] = {}
    sample: dict[str, Bounds] = {}
    points: Count | None = None
    paths: Count | None = None
