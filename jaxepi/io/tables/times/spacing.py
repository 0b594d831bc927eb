"""How far apart the rows of a series are meant to be, and so which rows are absent."""

from dataclasses import dataclass

import numpy as np

from jaxepi.calibration.data.calendars import DAY, offset_in_months
from jaxepi.errors import InputError
from jaxepi.io import limits

from .window import Moment

WEEK = 7 * DAY
"""In seconds."""
SECOND = np.timedelta64(1, "s")
MONTH = np.timedelta64(1, "M")

ENOUGH_TIMES = 5
"""Enough dates to show a spacing. So many share a weekday by chance once in 2,400 times."""

_EQUAL_GAPS = 1e-3
"""Gaps within this share of each other are equal, as times in a file are rounded."""

_WHOLE_STEPS = 2e-2
"""A longer gap is a whole number of steps if it is this near to one. Rounding adds up over it."""

_MOSTLY = 0.5
"""A series is regular if more than this share of its gaps are one step."""


def days_of(times: np.ndarray) -> np.ndarray:
    """Dates without their time of day."""
    return times.astype("datetime64[D]").astype("datetime64[s]")


def whole_days(times: np.ndarray) -> np.ndarray:
    """The first second of the day of the first of the `times`, and the last second of the last."""
    return days_of(times[[0, -1]]) + np.array([0, DAY - 1]) * SECOND


@dataclass(frozen=True)
class Scale:
    """Times as numbers on which a regular series has equal gaps: months, seconds, or as they are.

    Attributes:
        unit: `"M"` or `"s"`, or `None` for times that are numbers.
        offset: from the start of a month to its row, in seconds.
    """

    unit: str | None
    offset: int = 0

    @classmethod
    def of(cls, times: np.ndarray) -> "Scale":
        if times.dtype.kind != "M":
            return cls(None)
        offset = offset_in_months(times)
        return cls("s") if offset is None else cls("M", int(offset // SECOND))

    def numbers(self, times: np.ndarray) -> np.ndarray:
        if self.unit is None:
            return times
        return (times - self.offset * SECOND).astype(f"datetime64[{self.unit}]").astype(float)

    def times(self, numbers: np.ndarray) -> np.ndarray:
        if self.unit is None:
            return numbers
        whole = np.round(numbers).astype(np.int64).astype(f"datetime64[{self.unit}]")
        return whole.astype("datetime64[s]") + self.offset * SECOND


@dataclass(frozen=True)
class Spacing:
    """Times a `step` apart on a `scale`, of which one is at `origin`."""

    scale: Scale
    origin: float
    step: float

    @property
    def seconds(self) -> float | None:
        """The length of a step, if it is a fixed one between dates."""
        return self.step if self.scale.unit == "s" else None

    @property
    def is_long(self) -> bool:
        """Whether the rows are dated, and at least a week apart."""
        return self.scale.unit == "M" or (self.seconds or 0) >= WEEK

    def between(self, first: Moment, last: Moment, before: int = 0) -> np.ndarray:
        """The times from `first` to `last`, and so many `before` them."""
        low, high = (self.scale.numbers(np.array([first, last])) - self.origin) / self.step
        _require_few(high - low)
        steps = np.arange(np.floor(low) - before, np.ceil(high) + 1)
        times = self.scale.times(self.origin + self.step * steps)
        start = np.searchsorted(times, first) - before
        return times[start : np.searchsorted(times, last, side="right")]

    def __str__(self) -> str:
        if self.scale.unit is None:
            return f"{self.step:g}"
        if self.scale.unit == "M":
            return f"{self.step:g} month(s)"
        return (
            f"{self.step / DAY:g} day(s)" if self.step >= DAY else f"{self.step / 3600:g} hour(s)"
        )


def steps_between(numbers: np.ndarray, share: float = _MOSTLY) -> np.ndarray | None:
    """Each gap as a whole number of the least, if more than this `share` of them are the least."""
    gaps = np.diff(numbers)
    if not len(gaps):
        return None
    usual = np.isclose(gaps, gaps.min(), rtol=_EQUAL_GAPS)
    steps = gaps / gaps[usual].mean()
    whole = np.allclose(steps, np.round(steps), atol=_WHOLE_STEPS, rtol=0)
    return np.round(steps) if whole and usual.mean() > share else None


def with_gaps_filled(times: np.ndarray, sparse: bool = False) -> np.ndarray:
    """The `times` and the absent ones, if they are regular. With `sparse`, most may be absent."""
    scale = Scale.of(times)
    numbers = scale.numbers(times)
    steps = steps_between(numbers, 0 if sparse else _MOSTLY)
    if steps is None or (steps == 1).all():
        return times
    _require_few(steps.sum())
    positions = np.append(0, np.cumsum(steps)).astype(int)
    filled = scale.times(np.interp(np.arange(positions[-1] + 1), positions, numbers))
    filled[positions] = times
    return filled


def spacing_of(times: np.ndarray) -> Spacing:
    """The spacing of distinct `times` in order, of which most may be absent.

    Dates are a month or a week apart if all of them allow it, and otherwise a day.
    """
    scale = Scale.of(times) if len(times) > 1 or times.dtype.kind != "M" else Scale("s")
    numbers = scale.numbers(times)
    gaps = np.diff(numbers)
    is_regular = len(times) >= ENOUGH_TIMES and steps_between(numbers) is not None
    if scale.unit != "s" and not (numbers % 1).any():
        step = gaps.min() if is_regular else 1
    elif scale.unit == "s" and len(gaps) and not (gaps % WEEK).any():
        step = gaps.min() if is_regular else WEEK
    elif scale.unit == "s" and not (gaps % DAY).any():
        step = DAY
    elif scale.unit == "s" and steps_between(numbers, 0) is not None:
        step = gaps.min()
    else:
        remedy = 'Add them up with every = "day"' if scale.unit else "Give dates, or whole numbers"
        raise InputError(f"its times are unevenly spaced, so no row is plainly absent. {remedy}.")
    return Spacing(scale, origin=numbers[0], step=float(step))


def spacing_by(period: str, time: Moment) -> Spacing:
    """Rows a `"day"`, a `"week"` or a `"month"` apart, with one at `time`."""
    times = np.array([time])
    if period == "month":
        scale = Scale.of(times)
        return Spacing(scale, origin=scale.numbers(times)[0], step=1)
    return Spacing(Scale("s"), origin=times.astype(float)[0], step=DAY if period == "day" else WEEK)


def _require_few(rows: float) -> None:
    limits.require_within(
        "the number of rows with the gaps filled",
        rows,
        limits.ROWS,
        "Check the times for a typing mistake.",
    )
