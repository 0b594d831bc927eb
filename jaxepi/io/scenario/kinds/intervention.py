"""`[[intervention]]`: variants of the scenario."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from ..forms import Numbers
from .base import Table


class Intervention(Table):
    """A variant to compare with the scenario as written, on the same noise."""

    name: str
    set: dict[str, Numbers]
