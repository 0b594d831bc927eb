"""`[[outcome]]`: numbers that sum up each path."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Literal

from ..forms import Moment
from .base import Table


class Outcome(Table):
    """One number per path."""

    kind: Literal["peak-size", "peak-time", "final-size", "fade-out", "exceeds"]
    name: str | None = None
    of: str | None = None
    level: float | None = None
    by: Moment = None
    flows: list[str] | None = None
