"""`[parameters]`: named numbers, from the scenario itself or from files."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Any

from ..forms import MATRIX, NUMBER, VECTOR, Numbers, is_numeric, or_table
from .base import File


class ParameterFile(File):
    """A vector or a matrix from a file."""

    column: str | None = None
    where: dict[str, Any] = {}
    ages: str | None = None
    bands: Numbers = None
    population: str | None = None
    reciprocal: bool = False
    transpose: bool = False


Parameter = or_table(
    ParameterFile,
    'a number, a list, a matrix with rows of equal length, or { file = "…" }',
    lambda v: is_numeric(v, 2),
    *(NUMBER, VECTOR, MATRIX),
)
