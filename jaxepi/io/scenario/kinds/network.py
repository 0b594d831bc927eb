"""`[network]`: the degree distribution of a network family."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Annotated, Literal

from pydantic import Field

from ..forms import Choice, Count, Formula, Setting
from .base import File


class Network(File):
    """The degree distribution of a network model."""

    degrees: Literal["poisson", "power-law", "edges", "table"]
    mean: Formula = None
    exponent: Formula = None
    min_degree: Count | None = None
    max_degree: Count | None = None
    file: str | None = None
    columns: Annotated[list[Choice], Field(min_length=2, max_length=2)] | None = None
    weights: Setting = None
    mean_degree: Formula = None
