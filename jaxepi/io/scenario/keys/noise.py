"""The keys of `[noise]`, or `[[noise]]` for several."""

from typing import Annotated, Literal

from pydantic import Discriminator, Tag

from jaxepi.io.scenario.document import ONE_TABLE, SEVERAL_TABLES
from jaxepi.io.scenario.forms import MATRIX, Numbers, OneOf, Setting, is_numeric

from .base import Table


class Correlations(Table):
    """A correlation matrix as the product of one between compartments and one between groups."""

    compartments: Numbers | None = None
    groups: Numbers | None = None


Correlation = Annotated[
    list[list[float]] | dict[str, object],
    OneOf(
        "a square matrix",
        lambda value: is_numeric(value, 2) and not is_numeric(value, 1),
        MATRIX,
        table=Correlations,
    ),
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
