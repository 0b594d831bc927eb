"""`[explore]`: questions about a threshold."""

from typing import Annotated

from pydantic import Field

from jaxepi.io.scenario.forms import TEXT, Count, OneOf, Positive, Range
from jaxepi.io.scenario.keys.base import Table


def _is_true_or_names(value: object) -> bool:
    if isinstance(value, list):
        return all(isinstance(item, str) for item in value)
    return isinstance(value, bool)


TrueOrNames = Annotated[
    bool | list[str],
    OneOf(
        "true, or a list of names",
        _is_true_or_names,
        {"type": "boolean"},
        {"type": "array", "items": TEXT},
    ),
]


class Map(Table):
    """The threshold over a plane of two values."""

    x: str
    y: str
    x_range: Range
    y_range: Range
    points: Count | None = None


class Design(Table):
    """The least change of values, within bounds, that makes the model stable."""

    bounds: dict[str, Range]
    weights: dict[str, Positive] = {}
    headroom: Annotated[float, Field(ge=0)] = 0.02


class Explore(Table):
    """Questions about the criterion of `[threshold]`."""

    critical: list[str] = []
    alone: bool = False
    moments: list[float] = []
    dangerous: TrueOrNames = False
    map: Map | None = None
    design: Design | None = None
