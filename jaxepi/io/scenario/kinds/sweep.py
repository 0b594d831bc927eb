"""`[sweep]`: ensembles at many values."""

from typing import Annotated

from pydantic import Field

from ..forms import MATRIX, VECTOR, Count, OneOf, Range, is_numeric
from .base import Table


class Span(Table):
    """Evenly spaced values."""

    first: float = Field(alias="from")
    last: float = Field(alias="to")
    points: Count


Axis = Annotated[
    list[float] | list[list[float]] | dict[str, object],
    OneOf(
        "a list, or { from, to, points }",
        lambda value: isinstance(value, list) and is_numeric(value, 2),
        VECTOR,
        MATRIX,
        table=Span,
    ),
]


class Sweep(Table):
    """Ensembles over a grid or a sample of values."""

    grid: dict[str, Axis] = {}
    sample: dict[str, Range] = {}
    points: Count | None = None
    paths: Count | None = None
