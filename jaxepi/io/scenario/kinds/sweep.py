"""`[sweep]`: ensembles at many values."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from pydantic import Field

from ..forms import MATRIX, VECTOR, Count, Range, is_numeric, or_table
from .base import Table


class Span(Table):
    first: float = Field(alias="from")
    last: float = Field(alias="to")
    points: Count


class Sweep(Table):
    """Ensembles over a grid or a sample of values."""

    grid: dict[
        str,
        or_table(
            Span,
            "a list, or { from, to, points }",
            lambda v: isinstance(v, list) and is_numeric(v, 2),
            VECTOR,
            MATRIX,
        ),
    ] = {}
    sample: dict[str, Range] = {}
    points: Count | None = None
    paths: Count | None = None
