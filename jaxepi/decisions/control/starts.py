"""Where the search starts, and whether it has anything to find."""

import numpy as np

from jaxepi.errors import InputError
from jaxepi.numerics.constrained import Point, Rows

from .trials import Trials

_BREAKING = 10
"""In ranking the points of a scan, breaking a limit weighs this much more than the objective."""
_ROUNDING = 1e-10
_NO_GRADIENT = (
    "That is so for a level at which a rate jumps, in whole counts for a time or an initial count,"
    " and under gillespie for a value that an integral or a peak reads. Smooth a jump with tanh,"
    ' use the solver "multinomial" or "euler", or compare a few values by a sweep.'
)


def best_starts(
    trials: Trials, scan: np.ndarray, count: int, prefix: str
) -> tuple[list[Point], Rows]:
    """The given start and the best points of a `scan`, and how far each row varies over those."""
    points = np.vstack([np.zeros(scan.shape[1]), scan])
    rows = np.array([trials.measure(z, [0]).mean for z in points])
    sound = np.asarray(np.isfinite(rows).all(axis=1))
    if not sound.any():
        raise InputError(
            f"{prefix}minimise: an outcome is not finite, at the start or anywhere within the"
            " bounds. Check that the model runs, with simulate."
        )
    ranges = np.ptp(rows[sound], axis=0)
    scaled = (rows - np.append(0, trials.most)) / np.where(ranges > 0, ranges, 1)
    badness = scaled[:, 0] + _BREAKING * np.maximum(scaled[:, 1:], 0).sum(axis=1)
    ranked = [at for at in np.argsort(badness) if at > 0 and sound[at]]
    starts = list(points[[0, *ranked[: count - 1]]])
    is_flat = ranges[0] <= _ROUNDING * np.abs(rows[sound, 0]).max()
    # The given start may lie on a plateau, so others are looked at even if it is the only one.
    looked_at = list(points[[0, *ranked[: max(count - 1, 2)]]])
    _require_gradients(trials, looked_at, scan, is_flat, prefix)
    return starts, ranges


def _require_gradients(
    trials: Trials, starts: list[Point], scan: np.ndarray, is_flat: bool, prefix: str
) -> None:
    """Refuse a value that the search could not move, and an objective that nothing moves."""
    goal = trials.goal
    try:
        found = [trials.slopes(z) for z in starts]
    except InputError as error:
        raise InputError(f"{prefix}minimise has no gradient: {error}") from error
    found = [each for each in found if np.isfinite(each.values).all()]
    of_paths = slice(len(goal.events) - len(goal.budgeted))
    sizes = np.array([np.abs(each.values) + np.abs(np.append(0, trials.most)) for each in found])
    gradients = np.array([each.gradients for each in found])
    moves = (np.abs(gradients) > _ROUNDING * sizes[..., None])[:, of_paths]
    for name, own in trials.space.entries.items():
        key = f"{prefix}vary.{name}"
        if np.isnan(gradients[..., own]).any(axis=(1, 2)).all():
            raise InputError(f"{key}: the outcomes have no gradient in it. {_NO_GRADIENT}")
        if moves[..., own].any():
            continue
        if _changes_a_row(trials, starts[-1], scan[:8], own, of_paths):
            raise InputError(
                f"{key}: the outcomes change with it only by jumps, and have no gradient in it."
                " Compare a few of its values by a sweep, or smooth the jump with tanh."
            )
        nothing = f"the outcome '{goal.minimise}' does not depend on it"
        raise InputError(
            f"{key}: {nothing}{', nor does any limit' if goal.limited else ''}. Check that a rate"
            " uses it within the run, or leave it out."
        )
    if not moves[:, 0].any():
        fault = (
            "does not depend on" if is_flat else "changes only by jumps, and has no gradient, in"
        )
        raise InputError(
            f"{prefix}minimise: the outcome '{goal.minimise}' {fault} anything in {prefix}vary."
            " Choose another outcome, or vary other values."
        )


def _changes_a_row(
    trials: Trials, z: Point, others: np.ndarray, own: np.ndarray, rows: slice
) -> bool:
    """Whether the rows at `z` change once its `own` entries are those of any of the `others`."""
    before = trials.measure(z, [0]).mean[rows]
    after = (trials.measure(np.where(own, other, z), [0]).mean[rows] for other in others)
    return any((np.abs(each - before) > _ROUNDING * np.abs(before)).any() for each in after)
