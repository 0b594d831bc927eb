"""`[time]`: the span and the step of a run."""

from typing import Literal

from jaxepi.io.scenario.forms import Moment, Positive

from .base import Table


class Time(Table):
    """The span of a run. With dates, model time counts `unit`s from `start`."""

    start: Moment = 0
    end: Moment | None = None
    step: Positive | None = None
    save_every: Positive | None = None
    unit: Literal["hour", "day", "week", "month", "year"] = "day"
