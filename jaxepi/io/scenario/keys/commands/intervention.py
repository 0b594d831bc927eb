"""`[[intervention]]`: variants of the scenario."""

from typing import Annotated

from pydantic import WithJsonSchema

from jaxepi.io.scenario.forms import DATE, DATES, MATRIX, NUMBER, Numbers
from jaxepi.io.scenario.keys.base import Table

NewValue = Annotated[Numbers, WithJsonSchema({"anyOf": [NUMBER, DATE, DATES, MATRIX]})]


class Intervention(Table):
    """A variant to compare with the scenario as written, on the same noise."""

    name: str
    set: dict[str, NewValue]
