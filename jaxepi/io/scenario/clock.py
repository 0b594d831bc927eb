"""Model time, and the dates that it may stand for."""

import dataclasses
import datetime
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.calibration.data.calendars import DAY, Calendar
from jaxepi.calibration.data.series import UNITS, Data
from jaxepi.errors import InputError
from jaxepi.io.tables.series.base import iso_dates

from .expressions.quantities import Given
from .keys.time import Time

_ISO_DATE = re.compile(r"\b\d{4}-\d\d-\d\d(?!\d)")
_ANY_DATE = re.compile(
    r"\b\d{4}([-/.])\d{1,2}\1\d{1,2}\b"
    r"|\b\d{1,2}([-/.])\d{1,2}\2(\d{4}|\d\d)$"
    r"|^\d{4}-[wW]?\d{1,2}$"
)
"""Dates, months and weeks that would pass for arithmetic: 2020/3/23, 23/03/20, 2020-03."""


def date_in(text: str) -> str | None:
    """The first date such as 2020-03-23 in the `text` of an expression, if there is one."""
    found = _ISO_DATE.search(text)
    return found[0] if found else None


def moment(value: float | str | datetime.date, key: str) -> float | np.datetime64:
    """The number or the date that a scenario gives as `value`, under `key`."""
    if isinstance(value, str):
        try:
            value = datetime.datetime.fromisoformat(value)
        except ValueError as error:
            raise InputError(
                f"{key} is '{value}'. Give a number, or a date as YYYY-MM-DD."
            ) from error
    if isinstance(value, datetime.datetime):
        value = value.replace(tzinfo=None)
    return np.datetime64(value, "s") if isinstance(value, datetime.date) else float(value)


@dataclass(frozen=True)
class Clock:
    """The span of a run in model time.

    Attributes:
        epoch: the date at time 0, if the scenario has dates.
        seconds: the length of one unit of time.
    """

    start: float
    end: float | None
    epoch: np.datetime64 | None
    seconds: float

    @classmethod
    def of(cls, table: Time) -> "Clock":
        """The clock that the `[time]` `table` sets."""
        start = moment(table.start, "time.start")
        seconds = DAY * UNITS[table.unit]
        if isinstance(start, np.datetime64):
            clock = cls(start=0.0, end=None, epoch=start, seconds=seconds)
        else:
            clock = cls(start=start, end=None, epoch=None, seconds=seconds)
        if table.end is None:
            return clock
        end = float(clock.time(moment(table.end, "time.end"), "time.end"))
        if not end > clock.start:
            raise InputError(
                f"time.end is {table.end}, which is not after time.start. Make it later."
            )
        return dataclasses.replace(clock, end=end)

    @classmethod
    def of_data(cls, data: Data) -> "Clock":
        calendar = data.calendar
        if calendar is None:
            return cls(start=data.start, end=None, epoch=None, seconds=DAY)
        return cls(start=data.start, end=None, epoch=calendar.epoch, seconds=calendar.seconds)

    @property
    def calendar(self) -> Calendar | None:
        return None if self.epoch is None else Calendar(self.epoch, self.seconds)

    def time(self, moments: ArrayLike, what: str) -> np.ndarray:
        """`moments`, which are numbers or dates, as model time. `what` names them in a message."""
        moments = np.asarray(moments)
        if moments.dtype.kind != "M":
            return moments.astype(float)
        if self.calendar is None:
            raise InputError(
                f"{what} is given as a date, and time.start as a number. Make time.start a date."
            )
        return self.calendar.times(moments)

    def without_dates(self, given: "Given | datetime.date", key: str) -> Given:
        """The times that are `given` under `key`, with each date as model time."""
        if not isinstance(given, str | int | float | datetime.date):
            return [self.without_dates(item, key) for item in given]
        if isinstance(given, str):
            text = given.strip()
            if not (date_in(text) or _ANY_DATE.search(text)):
                return given
            if not re.fullmatch(rf"{_ISO_DATE.pattern}([T ]\d\d:\S+)?", text):
                raise InputError(
                    f"{key} has '{given}'. Write a date on its own as YYYY-MM-DD, or else give a"
                    " number or a parameter."
                )
            given = text
        return float(self.time(moment(given, key), key))

    def counting(self) -> str:
        """A sentence to add to a message that gives model times, if the scenario has dates."""
        return "" if self.epoch is None else f" Times count from {self.labels([0])[0]}."

    def instants(self, times: ArrayLike) -> np.ndarray:
        """Model `times` as dates. There must be an epoch."""
        assert self.calendar is not None
        return self.calendar.dates(np.asarray(times))

    def labels(self, times: ArrayLike) -> list[str] | list[float]:
        """Model `times` as ISO dates if there is an epoch, and otherwise as they are."""
        if self.epoch is None:
            return np.asarray(times, dtype=float).tolist()
        return iso_dates(self.instants(times))
