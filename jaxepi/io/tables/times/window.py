"""The span of times that `from` and `to` choose."""

import datetime
from dataclasses import dataclass

import numpy as np

from jaxepi.errors import InputError

Moment = float | np.datetime64


def time_label(time: Moment) -> str:
    """A number or a date, for a message. A date has its time of day only if it needs it."""
    if not isinstance(time, np.datetime64):
        return f"{time:g}"
    return str(np.datetime_as_string(time, "D" if time == time.astype("datetime64[D]") else "s"))


@dataclass(frozen=True)
class Window:
    """From the `first` time to the `last`, both included. `None` leaves that end open."""

    first: Moment | None = None
    last: Moment | None = None

    def holds(self, times: np.ndarray) -> np.ndarray:
        """Which of the `times` lie inside."""
        inside = np.ones(len(times), bool)
        if self.first is not None:
            inside &= times >= self.first
        if self.last is not None:
            inside &= times <= self.last
        return inside

    def excludes(self, earliest: datetime.datetime, latest: datetime.datetime) -> bool:
        """Whether it ends before the `earliest` date, or begins after the `latest`."""
        ends = isinstance(self.last, np.datetime64) and self.last < np.datetime64(earliest)
        begins = isinstance(self.first, np.datetime64) and self.first > np.datetime64(latest)
        return bool(ends or begins)

    def require_like(self, times: np.ndarray) -> None:
        """Refuse a number as a limit on dates, and a date as a limit on numbers."""
        dated = times.dtype.kind == "M"
        kind, other = ("date", "number") if dated else ("number", "date")
        for key, limit in (("from", self.first), ("to", self.last)):
            if limit is not None and isinstance(limit, np.datetime64) != dated:
                raise InputError(
                    f"data.{key} is a {other}, but the file's times are {kind}s. Give a {kind}."
                )
