"""Numbers as a reader wants them."""

import numpy as np
from numpy.typing import ArrayLike

_MOST_ENTRIES = 6
_MOST_INTERVALS = 4


def number(value: ArrayLike | None, error: ArrayLike | None = None) -> str:
    """To five digits, or to those that `error` leaves meaningful. An array is a short list."""
    values = np.asarray(value, dtype=float)
    errors = np.broadcast_to(np.asarray(error, dtype=float), values.shape)
    if values.ndim == 0:
        return _scalar(float(values), float(errors))
    shown = [number(*pair) for pair in zip(values[:_MOST_ENTRIES], errors, strict=False)]
    comma = "; " if any("," in each for each in shown) else ", "
    if len(values) > _MOST_ENTRIES:
        shown.append("…")
    return f"[{comma.join(shown)}]"


def _scalar(value: float, error: float) -> str:
    if not np.isfinite(value):
        return "none"
    if not 0 < error < np.inf:
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    # The error keeps two digits.
    places = 1 - int(np.floor(np.log10(error)))
    if not -9 < places < 7:
        return f"{value:.6g} ± {error:.1g}"
    places = max(places, 0)
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def interval(limits: ArrayLike) -> str:
    """Limits on a last axis of two."""
    limits = np.asarray(limits, dtype=float)
    if limits.ndim == 1:
        return " to ".join(number(end) if np.isfinite(end) else "unbounded" for end in limits)
    shown = [interval(pair) for pair in limits[:_MOST_INTERVALS]]
    if len(limits) > _MOST_INTERVALS:
        shown.append("…")
    return "; ".join(shown)


def moment(time: float | str) -> str:
    """A model time, or a date."""
    return time if isinstance(time, str) else number(time)
