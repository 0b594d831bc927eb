"""The keys of `[walk.NAME]`."""

from jaxepi.io.scenario.forms import Setting
from jaxepi.io.scenario.keys.base import Table


class Walk(Table):
    """A positive quantity that drifts at random: dx = sd·x dW."""

    initial: Setting
    sd: Setting
