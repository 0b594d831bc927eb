"""The rhythm of a column's values, from which follow its first period and its later rows."""

import numpy as np

from .calendars import Calendar

_SAME = 1e-3
"""Gaps within this share of each other are equal, as times in a file are rounded."""
_LONGEST_CYCLE = 7
"""A cycle has at most this many values: one for each day of a week."""
_AGREEMENT = 0.8
"""The share of gaps that must repeat. The rest may be holidays."""


def cycle(times: np.ndarray) -> int | None:
    """After how many values the gaps between `times` repeat, if they do.

    It is 1 for weekly values, and 5 for values on working days.
    """
    gaps = np.diff(times)
    if len(gaps) == 1:
        return 1
    lengths = range(1, min(_LONGEST_CYCLE, len(gaps) - 1) + 1)
    shares = [np.isclose(gaps[n:], gaps[:-n], rtol=_SAME, atol=0).mean() for n in lengths]
    good = max(_AGREEMENT, max(shares, default=0) - (1 - _AGREEMENT) / 4)
    return next((n for n, share in zip(lengths, shares, strict=True) if share >= good), None)


def preceding(times: np.ndarray, calendar: Calendar | None) -> float | None:
    """When the value before the first of `times` would have come, if they have a rhythm."""
    if calendar and (months := calendar.by_months(times[::-1], np.array([1]))) is not None:
        return float(months[0])
    if (length := cycle(times)) is None:
        return None
    return float(times[0] - np.median(np.diff(times)[length - 1 :: length][:3]))


def continued(times: np.ndarray, later: np.ndarray, calendar: Calendar | None) -> np.ndarray:
    """Which of the `later` times keep the rhythm of `times`. Without a rhythm, all do."""
    ahead = calendar and calendar.by_months(times, np.arange(1, len(later) + 1))
    if ahead is None and (length := cycle(times)) is not None:
        gaps = np.diff(times)
        recent = gaps[-length * min(3, len(gaps) // length) :].reshape(-1, length)
        ahead = times[-1] + np.cumsum(np.resize(np.median(recent, axis=0), len(later) + length))
    if ahead is None or not len(later):
        return np.ones(len(later), bool)
    slack = np.diff(later, prepend=times[-1]).min() / 4
    nearest = np.minimum(np.searchsorted(ahead, later - slack), len(ahead) - 1)
    return np.abs(ahead[nearest] - later) <= slack
