"""The search for the best plan: a short descent from each start, and more from the best of them.

Each descent takes new batches of paths. Plans are then compared on the same few batches, after
Newton steps have put each of them just within its limits.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.numerics.constrained import Descent, Point, Rows, descend
from jaxepi.numerics.loops import Progress, stage

from .settling import Plan, Surroundings, settled
from .trials import Trials

_FIRST_RATE = 0.08
_SHRINK = 0.3
"""Each descent's steps are this much shorter than the last one's, unless that one went far."""
_FAR = 0.1
"""A descent went far if it covered this share of what its steps could add up to."""
_MOST_DESCENTS = 12
_COMPARED_BATCHES = 4
_GAIN = 2e-4
"""The search ends once a descent gains less than this share of the objective's scale."""
_SAME_OPTIMUM = 0.03
"""After their one short descent, starts that are within this share of the range agree."""
_POLISHING_STEPS = 100
_AT_A_BOUND = 1e-5
"""SLSQP leaves an entry about this far from the bound at which it belongs."""
_ROUNDING = 1e-9


class Found(NamedTuple):
    """The best plan, and how the search went.

    Attributes:
        starts: the objective at which each start's descent ended. It is NaN if that broke a limit.
        agreeing: how many of them ended about as low as the best of them.
    """

    plan: Plan
    converged: bool
    starts: list[float]
    agreeing: int


def search(
    trials: Trials, starts: Sequence[Point], ranges: Rows, steps: int, progress: Progress | None
) -> Found:
    """The best plan from these `starts`. `ranges` says how far each row varies over the bounds."""
    plans = []
    for at, z in enumerate(starts):
        part = stage(progress, at / len(starts) / 2, (at + 1) / len(starts) / 2)
        plans.append(_from_start(trials, z, ranges, steps // 2, part))
    if not (ended := [each for each in plans if each is not None]):
        raise ComputationError(
            "the objective or its gradient is not finite near any of the starts. Narrow the bounds,"
            " or use a shorter step."
        )
    best = ended[0]
    for plan in ended[1:]:
        best = plan if plan.gain_over(best)[0] > 0 else best
    given = trials.measure(starts[0], _compared(trials)).mean[0]
    extent = float(np.fmax(ranges[0], abs(given - best.measured.mean[0])))
    behind = [best.gain_over(each) for each in ended]
    plan, converged = _refined(trials, best, extent, steps, stage(progress, 0.5, 1))
    if trials.are_exact and not plan.broken:
        plan = _polished(trials, plan, extent)
    return Found(
        plan=_without_idle_changes(trials, plan),
        converged=converged,
        starts=[float(x.measured.mean[0]) if x and not x.broken else np.nan for x in plans],
        agreeing=sum(bool(gain <= _SAME_OPTIMUM * extent + 3 * error) for gain, error in behind),
    )


def _from_start(
    trials: Trials, z: Point, ranges: Rows, steps: int, progress: Progress | None
) -> Plan | None:
    first = trials.slopes(z)
    # On a plateau, the gradient says nothing of how far a row can change.
    units = np.fmax(np.linalg.norm(first.gradients, axis=1), ranges / 10)
    guess = Surroundings(first.gradients, units, first.errors, *np.zeros((2, len(trials.most))))
    plan = _improved(trials, z, guess, _FIRST_RATE, steps, progress)
    before = trials.measure(z, _compared(trials)).mean
    if plan and (before[1:] <= trials.most).all() and plan.measured.mean[0] > before[0]:
        # Its first steps have leapt out of a narrow valley.
        return _improved(trials, z, guess, _FIRST_RATE * _SHRINK**2, steps, None)
    return plan


def _refined(
    trials: Trials, best: Plan, extent: float, steps: int, progress: Progress | None
) -> tuple[Plan, bool]:
    """`best` after descents with ever shorter steps, and whether the last gained nothing more."""
    rate = _FIRST_RATE / 2
    for number in range(_MOST_DESCENTS):
        part = stage(progress, 1 - 0.7**number, 1 - 0.7 ** (number + 1))
        # While a limit is broken its price only grows, and is no guide.
        around = best.around._replace(prices=best.around.prices * (not best.broken))
        plan = _improved(trials, best.z, around, rate, steps, part) or best
        gain, error = plan.gain_over(best)
        went_far = np.abs(plan.z - best.z).max() > _FAR * rate * steps / 2
        best = plan if gain >= -2 * error else best
        scale = max(min(extent, abs(best.measured.mean[0])), 1e-3 * extent)
        # A gain far below the error of the answer itself is not worth more work.
        negligible = max(_GAIN * scale, 2 * error, best.measured.noise[0] / 10)
        is_small = gain <= 0 if best.broken else abs(gain) <= negligible
        if is_small and number > 0:
            return best, True
        rate *= 1 if went_far and gain > 0 and not is_small else _SHRINK
    return best, False


def _polished(trials: Trials, plan: Plan, extent: float) -> Plan:
    """`plan` after SLSQP, if that improves it. Without noise, curvature gives the last digits."""
    from scipy.optimize import minimize

    box = trials.space.box
    units = np.append(extent or 1.0, plan.around.units[1:])

    @functools.cache
    def scaled(*z: float) -> tuple[Rows, np.ndarray]:
        found = trials.slopes(box.nearest(np.array(z)))
        return np.nan_to_num(found.values / units, nan=1e6), found.gradients / units[:, None]

    limits = {
        "type": "ineq",
        "fun": lambda z: -scaled(*z)[0][1:],
        "jac": lambda z: -scaled(*z)[1][1:],
    }
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = minimize(
            lambda z: (scaled(*z)[0][0], scaled(*z)[1][0].copy()),
            plan.z,
            jac=True,
            method="SLSQP",
            bounds=list(zip(box.low, box.high, strict=True)),
            constraints=[limits] if len(trials.most) else [],
            options={"maxiter": _POLISHING_STEPS, "ftol": 1e-12},
        )
    if not np.isfinite(found.x).all():
        return plan
    z = np.where(found.x < box.low + _AT_A_BOUND, box.low, found.x)
    z = box.nearest(np.where(z > box.high - _AT_A_BOUND, box.high, z))
    polished = settled(trials, z, plan.around, _compared(trials))
    return polished if polished.gain_over(plan)[0] > 0 else plan


def _without_idle_changes(trials: Trials, plan: Plan) -> Plan:
    """`plan`, with the given value for each entry that has no effect, and not that of a start."""
    is_flat = np.abs(plan.around.gradients) <= _ROUNDING * plan.around.units[:, None]
    idle = is_flat.all(axis=0) & (plan.z != 0)
    if not idle.any():
        return plan
    z = trials.space.box.nearest(np.where(idle, 0, plan.z))
    rows = trials.measure(z, _compared(trials)).mean
    is_same = np.allclose(rows, plan.measured.mean, rtol=1e-7, atol=0)
    return plan._replace(z=z) if is_same else plan


def _compared(trials: Trials) -> range:
    """The batches on which plans are compared."""
    needed = _COMPARED_BATCHES if trials.runs.random else trials.batches_of_draws
    return range(min(needed, _COMPARED_BATCHES))


def _improved(
    trials: Trials,
    z: Point,
    around: Surroundings,
    rate: float,
    steps: int,
    progress: Progress | None,
) -> Plan | None:
    """One descent from `z`."""
    units = np.where(around.units > 0, around.units, 1.0)
    # One step across a limit then pushes back as hard as the objective pulls, noise permitting.
    softest = np.maximum(rate * len(z) ** 0.5, 2 * around.spread[1:] / units[1:])
    descent = descend(
        trials.slopes,
        z,
        trials.space.box,
        steps=steps,
        rate=rate,
        units=units,
        penalty=1 / softest,
        prices=around.prices,
        progress=progress,
    )
    if descent is None:
        return None
    return settled(trials, descent.z, _learnt(trials, descent, units), _compared(trials))


def _learnt(trials: Trials, descent: Descent, units: Rows) -> Surroundings:
    late = slice(len(descent.prices) // 2, None)
    gradients = descent.seen.gradients[late]
    low, high, _ = trials.space.box
    free = (descent.z > low) & (descent.z < high)

    def size(entries: np.ndarray | bool) -> Rows:
        return np.sqrt(((gradients * entries) ** 2).sum(axis=2).mean(axis=0))

    # An entry that is pressed against its bound takes no part, however large its gradient is.
    sizes = np.maximum(size(free), size(True) / 100) if free.any() else size(True)
    prices = descent.prices[late]
    parts = np.array([each.mean(axis=0) for each in np.array_split(prices, min(4, len(prices)))])
    return Surroundings(
        gradients=gradients.mean(axis=0),
        units=np.where(sizes > 0, sizes, units),
        spread=descent.seen.errors[late].mean(axis=0),
        prices=prices.mean(axis=0),
        price_errors=parts.std(axis=0) / np.sqrt(max(len(parts) - 1, 1)),
    )
