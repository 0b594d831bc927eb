"""`[stationary]`: the settings of the stationary law."""

from typing import Annotated

from pydantic import Field

from jaxepi.io.scenario.forms import Positive, Seed
from jaxepi.io.scenario.keys.base import Table


class Stationary(Table):
    """The law that paths settle to. The step is `time.step`, and the solver `simulate.solver`."""

    seed: Seed = 0
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = [0.025, 0.25, 0.5, 0.75, 0.975]
    tolerance: Positive = 0.003
    horizon: Positive | None = None
    max_steps: Positive | None = None
