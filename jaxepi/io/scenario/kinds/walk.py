"""`[walk.NAME]`: a geometric random walk that is stepped like a compartment."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from ..forms import Setting
from .base import Table


class Walk(Table):
    """A positive quantity that drifts at random: dx = sd·x dW."""

    initial: Setting
    sd: Setting
