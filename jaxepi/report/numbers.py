"""Numbers as a reader wants them."""

from collections.abc import Callable
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

_MOST_ENTRIES = 7
"""Enough for the days of a week."""
_MOST_DIGITS = 8
_NO_BIAS = 1e-6
"""Without a sampling error, a bias this far down does not earn a value more digits."""
_ROUNDING = 1e-11
"""An error of no more than this share of a value is none."""


def number(
    value: ArrayLike | None, error: ArrayLike | None = None, bias: ArrayLike | None = None
) -> str:
    """`value ± error`, to five digits or to those that `error` and `bias` leave meaningful.

    An array becomes a short list.
    """
    return _listed(_scalar, value, error, bias)


def rounded(value: ArrayLike | None, error: ArrayLike | None, bias: ArrayLike | None = None) -> str:
    """As `number`, without the error itself."""
    return _listed(lambda *parts: _scalar(*parts).partition(" ± ")[0], value, error, bias)


def roughly(value: ArrayLike | None, error: ArrayLike | None = None) -> str:
    """`value` for a sentence: to three digits, or to the first digit of its `error`."""
    size = np.abs(np.asarray(value, dtype=float))
    return rounded(value, np.fmax(size / 10, 10 * np.asarray(error, dtype=float)))


def _listed(show: Callable[[float, float, float], str], *parts: ArrayLike | None) -> str:
    arrays = np.broadcast_arrays(*(np.asarray(part, dtype=float) for part in parts))
    if arrays[0].ndim == 0:
        return show(*map(float, arrays))
    shown = [_listed(show, *row) for row in islice(zip(*arrays, strict=True), _MOST_ENTRIES)]
    comma = "; " if any("," in each for each in shown) else ", "
    if len(arrays[0]) > _MOST_ENTRIES:
        shown.append(f"and {len(arrays[0]) - _MOST_ENTRIES} more")
    return f"[{comma.join(shown)}]"


def _scalar(value: float, error: float, bias: float) -> str:
    if not np.isfinite(value):
        return "none"
    larger = max((each for each in (error, bias) if each < np.inf), default=0)
    if larger <= (_ROUNDING if error > 0 else _NO_BIAS) * abs(value):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:,.5g}"
    # The larger of the two keeps two digits.
    places = 1 - int(np.floor(np.log10(larger)))

    def text(x: float) -> str:
        if -9 < places < 7:
            return f"{round(x, places) + 0:,.{max(places, 0)}f}"
        digits = places + 1 + int(np.floor(np.log10(abs(x) or larger)))
        return f"{round(x, places) + 0:.{min(max(digits, 1), _MOST_DIGITS)}g}"

    if not 0 < error < np.inf:
        return text(value)
    return f"{text(value)} ± {text(error) if round(error, places) else f'{error:.1g}'}"


def counted(count: int, noun: str) -> str:
    """Such as `1 warning` or `2 warnings`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def interval(limits: ArrayLike, show: Callable[[float], str] = number) -> str:
    """`low to high`, for each pair of `limits` on their last axis."""
    limits = np.asarray(limits, dtype=float)
    if limits.ndim == 1:
        return " to ".join(show(end) if np.isfinite(end) else "unbounded" for end in limits)
    return "; ".join(interval(each, show) for each in limits)


def timestamp(time: float | str) -> str:
    """A model time, which may be a year, or a date with any time of day."""
    if not isinstance(time, str):
        return f"{time:.7g}"
    day, _, clock = time.partition("T")
    return day if clock in ("", "00:00:00") else f"{day} {clock.removesuffix(':00')}"
