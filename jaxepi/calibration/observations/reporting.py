"""The period that each value of a column covers, and the delay with which it is reported."""

from typing import NamedTuple

import numpy as np

from jaxepi.calibration.data.periods import cycle, preceding
from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError, note
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.numerics.arrays import is_traced

from .base import AbstractObservation

SLACK = 1e-3
"""Times that differ by this share of a period are the same, as those in a file are rounded."""
_REGULAR = 0.8
"""Gaps are regular if at least this share of a column's cycles has one."""
_SHORTEST_WAVE = 7
"""A reporting delay keeps its tolerance for waves that last at least this many rows."""


class Periods(NamedTuple):
    """When the period of a column's value at each row begins, counted from the start.

    Attributes:
        unknown: a row whose period is not known, so that its value is left out.
    """

    begins: np.ndarray
    unknown: int | None = None


def periods_of(observation: AbstractObservation, column: str, data: Data) -> Periods:
    """The period that each value of `column` covers, for an `observation` of totals."""
    if observation.gaps == "accumulate" or data.own_times:
        return _since_last_value(column, data)
    if observation.gaps is None:
        _note_regular_gaps(column, data)
    ends = np.maximum(data.times - data.start, 0)
    return Periods(np.append(_first_begin(column, data, ends), ends[:-1]))


def _first_begin(column: str, data: Data, ends: np.ndarray) -> float:
    """The first row's period is as long as the second's, or else is its own calendar month."""
    if len(ends) == 1:
        return 0.0
    period = ends[1] - ends[0]
    month = data.calendar and data.calendar.by_months(data.times[::-1], np.array([1]))
    begin = ends[0] - period if month is None else float(month[0]) - data.start
    if begin > -SLACK * period or not data.due[column][0]:
        return begin if begin > SLACK * period else 0.0
    needed = _label(data.start + begin, data)
    if ends[0] < period * (1 - SLACK) and (month is None or begin < -period / 10):
        raise InputError(
            f"{data.rows[0]} totals the time from {needed} on, as each row covers the time since "
            f"the one before, and that is before the start. Start at {needed} or earlier."
        )
    note(
        f"The period of {data.rows[0]} begins {-begin:g} before the start, and is taken from the "
        f"start. To cover it all, start at {needed}."
    )
    return 0.0


def _label(time: float, data: Data) -> str:
    if data.calendar is None:
        return f"{time:g}"
    return str(data.calendar.dates(np.array(time))).removesuffix("T00:00:00")


def _since_last_value(column: str, data: Data) -> Periods:
    ends = np.maximum(data.times - data.start, 0)
    due = np.flatnonzero(data.due[column])
    if not len(due):
        return Periods(np.zeros(len(ends)))
    first = due[0]
    longest = np.diff(ends[due]).max() if len(due) > 1 else ends[first]
    before = preceding(data.times[due], data.calendar)
    # Without a rhythm, a start that is no further back than the longest gap is taken as meant.
    begin = (0.0 if ends[first] <= longest else -np.inf) if before is None else before - data.start
    edges = np.append(0, ends[:first])
    nearest = edges[np.abs(edges - begin).argmin()]
    on_edge = abs(nearest - begin) <= SLACK * longest
    known = on_edge or 0 < begin < ends[0]
    if not known:
        note(
            f"{data.rows[first]} has the first value of '{column}', and the time that it covers is"
            " not within the run or not known, so it is left out. To use it, start one period "
            "before it."
        )
    opening = begin if known and not on_edge else nearest
    previous = np.maximum.accumulate(np.where(data.due[column], ends, opening))
    begins = np.append(opening, previous[:-1])
    return Periods(np.minimum(begins, np.append(ends[0], ends[:-1])), None if known else int(first))


def _note_regular_gaps(column: str, data: Data) -> None:
    due = np.flatnonzero(data.due[column])
    skips = np.diff(due) > 1
    length = cycle(data.times[due]) if skips.sum() > 1 else None
    if length is not None and skips.mean() >= _REGULAR / length:
        note(
            f"Column '{column}' is empty at regular intervals, and those rows count as missing. If"
            ' each value covers all the time since the one before, set gaps = "accumulate"; if '
            'not, gaps = "missing".'
        )


def bandwidth_for(kernel: AbstractKernel, data: Data) -> float:
    """The bandwidth at which a reporting delay follows what rows this far apart can show."""
    if kernel.exact or is_traced(kernel.time_scale) or len(data.times) < 2:
        return kernel.bandwidth
    wave = _SHORTEST_WAVE * np.median(np.diff(data.times))
    needed = 2 * np.pi * float(np.max(kernel.time_scale)) / wave
    # Whole multiples keep one compilation for kernels of nearly the same length.
    return kernel.bandwidth * float(np.ceil(needed / kernel.bandwidth))
