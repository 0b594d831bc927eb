"""The dates of rows of data: their days of the week, and the lengths of their months."""

from dataclasses import dataclass

import numpy as np

DAY = 86_400
"""In seconds."""
_A_MONDAY = np.datetime64("1970-01-05", "s")


def offset_in_months(dates: np.ndarray) -> np.timedelta64 | None:
    """The time from the start of a month to each of the `dates`, if that is the same for all.

    A month is dated by one of its days, or by its last, which precedes the first of the next.
    """
    for shift in (DAY, 0):
        offsets = dates - (dates + np.timedelta64(shift, "s")).astype("datetime64[M]")
        if (offsets == offsets[0]).all():
            return offsets[0]
    return None


@dataclass(frozen=True)
class Calendar:
    """How model time stands for dates.

    Attributes:
        epoch: the date at time 0.
        seconds: the length of one unit of time.
    """

    epoch: np.datetime64
    seconds: float

    def dates(self, times: np.ndarray) -> np.ndarray:
        """The date of each time, to the second."""
        elapsed = np.round(np.asarray(times, dtype=float) * self.seconds)
        return self.epoch.astype("datetime64[s]") + elapsed.astype("timedelta64[s]")

    def times(self, dates: np.ndarray) -> np.ndarray:
        """The model time of each date."""
        return (dates - self.epoch).astype("timedelta64[s]").astype(float) / self.seconds

    def by_months(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """If `times` follow calendar months, the times so many `rows` after the last of them."""
        dates = self.dates(times)
        offset = offset_in_months(dates) if len(dates) > 1 else None
        if offset is None:
            return None
        months = (dates - offset).astype("datetime64[M]")
        return self.times(months[-1] + rows * (months[-1] - months[-2]) + offset)

    def day_shares(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """For each period, the share of it that falls on each day of the week, Monday first.

        A bare date names the whole day that its row closes. A period of no length gets its day.
        """
        first, last = ((self.dates(x) - _A_MONDAY).astype(float) / DAY for x in (begins, ends))
        if (last % 1 == 0).all():
            first, last = first + 1, last + 1
            first = np.where(first < last, first, last - 1)
        else:
            last = np.where(first < last, last, first + 1 / DAY)

        def spent(days: np.ndarray) -> np.ndarray:
            return days[:, None] // 7 + np.clip(days[:, None] % 7 - np.arange(7), 0, 1)

        return (spent(last) - spent(first)) / (last - first)[:, None]
