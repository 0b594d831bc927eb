"""The keys of `[network]`."""

from typing import Annotated, Literal

from pydantic import Field

from jaxepi.io.scenario.forms import Choice, Count, Formula, Setting

from .base import FileFormat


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
