"""The keys of `[[event]]`."""

from pydantic import Field

from jaxepi.io.scenario.forms import Formula, Moments, Setting
from jaxepi.io.scenario.keys.base import Table


class Event(Table):
    """It happens `at` times, at a `rate` or `when` a condition comes true.

    It moves an `amount` as a flow does, or it `set`s compartments.
    """

    name: str | None = None
    at: Moments | None = None
    every: Formula | None = None
    rate: Setting | None = None
    when: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    amount: Setting | None = None
    set: dict[str, Setting] | None = None
