"""`[[intervention]]`: variants of the scenario."""

from ..forms import Numbers
from .base import Table


class Intervention(Table):
    """A variant to compare with the scenario as written, on the same noise."""

    name: str
    set: dict[str, Numbers]
