"""`[forecast]`: prediction from a fit."""

from typing import Annotated

from pydantic import Field

from jaxepi.io.scenario.forms import TEXT, Level, Moment, OneOf, Positive, Seed
from jaxepi.io.scenario.keys.base import Table


def _names_targets(value: object) -> bool:
    names = value.values() if isinstance(value, dict) else [value]
    return all(isinstance(name, str) for name in names)


Targets = Annotated[
    str | dict[str, str],
    OneOf(
        "a name, or a table of one for each column",
        _names_targets,
        TEXT,
        {"type": "object", "additionalProperties": TEXT},
    ),
]


class Forecast(Table):
    """Prediction past the last row of data."""

    horizon: Positive
    quantiles: list[Level] = [0.025, 0.25, 0.5, 0.75, 0.975]
    seed: Seed = 0
    backtest: Annotated[int, Field(ge=0)] = 0
    backtest_every: Positive | None = None
    location: str | None = None
    target: Targets | None = None
    reference_date: Moment | None = None
