"""`[simulate]`: the settings of an ensemble."""

from typing import Literal

from jaxepi.io.scenario.forms import Count, Level, Negative, Seed
from jaxepi.io.scenario.keys.base import Table


class Simulate(Table):
    """An ensemble."""

    paths: Count = 1000
    seed: Seed = 0
    solver: Literal["euler", "milstein", "splitting", "positive", "multinomial", "gillespie"] = (
        "euler"
    )
    negative: Negative | None = None
    quantiles: list[Level] = [0.025, 0.25, 0.5, 0.75, 0.975]
    antithetic: bool = False
    keep_paths: bool = False
    gradients: list[str] = []
    draws: Count | None = None
