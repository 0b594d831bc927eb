"""`[[flow]]`: movement between compartments."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from pydantic import Field

from ..forms import Formula
from .base import Table


class Flow(Table):
    """Individuals moving at `rate dt + noise dW`."""

    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: bool = False
    noise: Formula = None
