"""`[forecast]`: prediction from a fit."""

from typing import Annotated

from pydantic import Field

from ..forms import Level, Positive, Seed
from .base import Table


class Forecast(Table):
    """Prediction past the last row of data."""

    horizon: Positive
    quantiles: list[Level] = [0.025, 0.25, 0.5, 0.75, 0.975]
    seed: Seed = 0
    backtest: Annotated[int, Field(ge=0)] = 0
    location: str | None = None
