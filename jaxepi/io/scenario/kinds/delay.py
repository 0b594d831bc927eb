"""`[delay.NAME]`: distributed delays."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Literal

from ..forms import NUMBER, TEXT, VECTOR, Formula, Positive, Setting, is_numeric, or_table
from .base import File

Past = or_table(
    File,
    'a number, a list, an expression in t, or { file = "…" }',
    lambda v: isinstance(v, str) or is_numeric(v, 1),
    *(NUMBER, VECTOR, TEXT),
)


class Delay(File):
    """A distributed delay. Its name stands for ∫ f(s) of(t − s) ds."""

    kernel: Literal["uniform", "fixed", "gamma", "table"]
    of: Formula = None
    length: Setting = None
    shape: Setting = None
    mean: Setting = None
    mass: Setting = 1.0
    file: str | None = None
    history: Past = None
    tolerance: Positive = 1e-4
    bandwidth: Positive | None = None
