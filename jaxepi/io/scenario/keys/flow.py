"""The keys of `[[flow]]`."""

from pydantic import Field

from jaxepi.io.scenario.forms import Formula, Listing

from .base import Table


class Flow(Table):
    """Individuals moving at `rate dt + noise dW`."""

    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: bool = False
    noise: Formula | None = None
    brownian: str | None = None
    route: Listing | None = None
