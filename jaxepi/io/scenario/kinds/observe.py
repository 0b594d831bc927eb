"""`[[observe]]`: how the data arise from the model."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Literal

from ..forms import Choice, Formula
from .base import Table


class Observe(Table):
    """How one column arises from the model."""

    column: str
    mean: Formula = None
    distribution: Literal["poisson", "negative-binomial", "normal", "log-normal"] | None = None
    size: Formula = None
    sd: Formula = None
    group: Choice = None
