"""The keys of `[walk.NAME]`."""

from ..forms import Setting
from .base import Table


class Walk(Table):
    """A positive quantity that drifts at random: dx = sd·x dW."""

    initial: Setting
    sd: Setting
