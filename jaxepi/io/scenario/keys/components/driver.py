"""The keys of `[driver.NAME]`."""

from typing import Literal

from jaxepi.io.scenario.forms import Listing, Setting
from jaxepi.io.scenario.keys.base import Table


class Driver(Table):
    """A random parameter, which any expression that may change in time can use."""

    kind: Literal["ou", "log-ou", "switching", "walk"] | None = None
    reversion: Setting | None = None
    mean: Setting | None = None
    median: Setting | None = None
    sigma: Setting | None = None
    values: Listing | None = None
    rates: Listing | None = None
    follows: str | None = None
    initial: Setting | None = None
    by_group: bool = False

    @property
    def process(self) -> str | None:
        """Its `kind`, or `follower` if it switches with another."""
        follows = self.follows is not None and self.kind in (None, "switching")
        return "follower" if follows else self.kind
