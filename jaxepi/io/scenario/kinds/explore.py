"""`[explore]`: questions about a threshold."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Annotated

from pydantic import Field

from ..forms import TEXT, Count, Positive, Range, either
from .base import Table


class Map(Table):
    x: str
    y: str
    x_range: Range
    y_range: Range
    points: Count | None = None


class Design(Table):
    bounds: dict[str, Range]
    weights: dict[str, Positive] = {}
    headroom: Annotated[float, Field(ge=0)] = 0.02


class Explore(Table):
    """Questions about the criterion of `[threshold]`."""

    critical: list[str] = []
    alone: bool = False
    moments: list[float] = []
    dangerous: either(
        "true, or a list of names",
        lambda v: (
            isinstance(v, bool) or (isinstance(v, list) and all(isinstance(x, str) for x in v))
        ),
        {"type": "boolean"},
        {"type": "array", "items": TEXT},
    ) = False
    map: Map | None = None
    design: Design | None = None
