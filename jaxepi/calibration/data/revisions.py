"""Values that are revised after they are first published, and how complete the newest are."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, note

from .series import Data

ESTIMATE = "estimate"
Completeness = tuple[float, ...] | str
"""The shares of the newest rows that are reported so far, newest first, or else `ESTIMATE`."""

_UNSETTLED = 3
"""An estimate covers so many of the newest rows. An older row counts as final."""
_PRIOR_CASES = 10
"""An estimated share starts from so many cases that were all on time, which steadies small counts.
Values that are not counts get none."""


def as_completeness(
    given: Sequence[float] | np.ndarray | float | str | None,
) -> Completeness | None:
    if given is None or (isinstance(given, str) and given == ESTIMATE):
        return given
    shares = () if isinstance(given, str) else tuple(np.ravel(given).astype(float).tolist())
    if not shares or not all(0 < share <= 1 for share in shares):
        raise InputError(
            f"complete is {given!r}. Give the shares that are reported so far, newest first, each"
            f' above 0 and at most 1, as in [0.9, 0.98]; or else "{ESTIMATE}".'
        )
    return shares


def newest_shares(complete: Completeness, column: str, data: Data) -> np.ndarray:
    """The shares of the newest rows of `column` that are reported so far, newest first."""
    return _estimated(column, data) if isinstance(complete, str) else np.array(complete)


def shares_by_row(complete: Completeness | None, column: str, data: Data) -> np.ndarray:
    """The share of each row of `column` that is reported so far."""
    if complete is None:
        return np.ones(len(data.times))
    shares = np.append(newest_shares(complete, column, data), 1.0)
    # A row that is still to come has the age -1, and so is complete too.
    return shares[np.minimum(data.ages[column], len(shares) - 1)]


def _estimated(column: str, data: Data) -> np.ndarray:
    """For each age, what was published at that age over what the same rows have come to."""
    if not data.publications:
        raise InputError(
            f"complete = \"{ESTIMATE}\" needs earlier publications of '{column}'. Name their column"
            " as data.as_of, or give the shares, as in complete = [0.9, 0.98]."
        )
    final = data.series[column]
    settled = data.ages[column] >= _UNSETTLED
    early = np.zeros(_UNSETTLED)
    late = np.zeros(_UNSETTLED)
    pairs = 0
    for published in data.publications:
        then = data.as_published(published)
        ages = then.ages[column]
        values = then.series[column]
        usable = settled & (ages >= 0) & (ages < _UNSETTLED) & ~np.isnan(values + final)
        np.add.at(early, ages[usable], values[usable])
        np.add.at(late, ages[usable], final[usable])
        pairs += np.count_nonzero(usable & (ages == 0))
    if not pairs:
        note(
            f"The publications of '{column}' are too few to show how it is revised, so its newest"
            " rows count as complete. Give the shares, as in complete = [0.9, 0.98]."
        )
    prior = _PRIOR_CASES * bool(np.all(final[~np.isnan(final)] % 1 == 0))
    known = (early + prior > 0) & (late + prior > 0)
    return np.where(known, (early + prior) / np.where(known, late + prior, 1), 1.0)
