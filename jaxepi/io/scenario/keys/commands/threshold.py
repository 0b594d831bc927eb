"""`[threshold]`: the criterion of stability, and how to find its threshold."""

from typing import Literal

from jaxepi.io.scenario.forms import Count, Positive, Seed
from jaxepi.io.scenario.keys.base import Table


class Threshold(Table):
    """The noise at which stability changes."""

    criterion: Literal["mean-square", "moment", "almost-sure", "extinction", "escape"] = (
        "mean-square"
    )
    about: Literal["endemic", "disease-free"] = "endemic"
    method: Literal["exact", "simulation"] | None = None
    seed: Seed = 0
    p: float | None = None
    radius: float | None = None
    horizon: float | None = None
    probability: float | None = None
    period: Positive | None = None
    tolerance: Positive = 0.003
    max_rounds: Count = 300
