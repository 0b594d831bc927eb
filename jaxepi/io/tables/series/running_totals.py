"""New counts from running totals."""

import numpy as np

from jaxepi.errors import note
from jaxepi.io.tables.times.window import time_label

from .rows import Track
from .selections import Selection


def new_counts(
    totals: Track, whole: Track, selection: Selection, revisions: str, shown: np.ndarray
) -> Track:
    """The differences of `totals`. The first is unknown, and so is one after a missing total.

    A series that accumulates is differenced against its last known total instead.

    Args:
        totals: at the times of the series.
        whole: all the totals in the file, in order, as later ones revise earlier ones.
        revisions: what to do where the totals fall.
        shown: the rows that will be kept, whose falls are reported.
    """
    bounds = totals.bounds
    raw = _differences(bounds, selection.accumulates)
    _note_falls(totals.times[shown], raw[shown, 1], selection.name, revisions)
    if revisions == "backfill":
        least_from = np.fmin.accumulate(whole.bounds[::-1])[::-1]
        later = np.searchsorted(whole.times, totals.times, side="right")
        ceilings = np.vstack([least_from, [np.inf, np.inf]])[later]
        bounds = np.minimum(bounds, np.where(np.isnan(ceilings), np.inf, ceilings))
    elif revisions == "missing" and selection.accumulates:
        # The next value covers all the time since the last one, so it must start from that total.
        bounds = np.where(bounds[:, 1:] < np.fmax.accumulate(bounds[:, :1]), np.nan, bounds)
    new = _differences(bounds, selection.accumulates)
    if revisions in ("zero", "missing"):
        new[new[:, 1] < 0] = 0 if revisions == "zero" else np.nan
    return Track(totals.times, new, totals.places)


def _differences(bounds: np.ndarray, skips_missing: bool) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(bounds[:, 0])) if skips_missing else np.arange(len(bounds))
    new = np.full(bounds.shape, np.nan)
    # The least rise is from the most that the earlier total can be, and the other way round.
    new[rows[1:]] = bounds[rows[1:]] - bounds[rows[:-1], ::-1]
    least, most = new.T
    new[:, 0] = np.where(most >= 0, np.maximum(least, 0), most)
    return new


def _note_falls(times: np.ndarray, new: np.ndarray, name: str, revisions: str) -> None:
    if falls := np.count_nonzero(new < 0):
        worst = int(np.nanargmin(new))
        note(
            f"The cumulative series '{name}' is revised downwards {falls} time(s), most by"
            f" {-new[worst]:,.10g} at {time_label(times[worst])}. The treatment is"
            f' revisions = "{revisions}"; the choices are keep, zero, missing and backfill.'
        )
