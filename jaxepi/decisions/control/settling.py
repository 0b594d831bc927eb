"""Putting a plan just within its limits, after which it can be compared with another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.numerics.constrained import Point, Rows, Slopes, step_within_limits

from .trials import Measured, Trials

_ROUNDING = 1e-6
"""A limit without noise is met with this much to spare, in z."""
NEARLY = 1e-4
"""A limit that is broken by no more than this share of itself counts as met."""
_LONGEST_NEWTON_STEP = 0.1


class Surroundings(NamedTuple):
    """What a descent has learnt about the place where it ended.

    Attributes:
        gradients: of the rows, as a mean over its second half. That lies between the gradients on
            the two sides of a kink, such as that of two equal peaks.
        units: the size of each row's gradient.
        spread: each row's standard error on one batch.
        prices, price_errors: of the limits.
    """

    gradients: np.ndarray
    units: Rows
    spread: Rows
    prices: np.ndarray
    price_errors: np.ndarray


class Plan(NamedTuple):
    """A point at which a descent has ended.

    Attributes:
        measured: its rows, on the batches on which it was settled.
        broken: by what share it breaks its limits, in all. It is zero if it meets them.
    """

    z: Point
    measured: Measured
    broken: float
    around: Surroundings

    def gain_over(self, other: "Plan") -> tuple[float, float]:
        """How much lower its objective is, and the error of that. Slack counts at its price."""
        if self.broken or other.broken:
            gain = other.broken - self.broken
            return (0.0 if abs(gain) <= 0.01 * other.broken else gain * np.inf), 0.0
        change = other.measured.less(self.measured)
        weights = np.append(1, np.minimum(self.around.prices, other.around.prices))
        return float(change.mean @ weights), float(np.linalg.norm(change.error * weights))


def settled(
    trials: Trials,
    z: Point,
    around: Surroundings,
    batches: Sequence[int],
    allowance: np.ndarray | float = 0.0,
) -> Plan:
    """The plan near `z` that meets each limit on these `batches`, and wastes none with a price.

    Args:
        allowance: how much of each limit is to be left unused.
    """
    spare = _ROUNDING * around.units[1:]
    has_price = around.prices > 2 * around.price_errors
    gradients = around.gradients
    tried: list[Plan] = []

    def evaluate(z: Point) -> Slopes:
        nonlocal gradients
        measured = trials.measure(z, batches)
        excess = measured.mean - np.append(0, trials.most - allowance)
        broken = np.sum(np.maximum(excess[1:] / trials.scales - NEARLY, 0))
        if tried:
            change = measured.mean - tried[-1].measured.mean
            gradients = _corrected(gradients, z - tried[-1].z, change, measured.noise)
        broken = float(broken) if np.isfinite(excess).all() else np.inf
        tried.append(Plan(z, measured, broken, around))
        return Slopes(excess, measured.noise, gradients)

    def missed(found: Slopes) -> tuple[np.ndarray, np.ndarray]:
        excess, noise = found.values[1:], found.errors[1:]
        too_high = excess > -noise / 2
        too_low = has_price & (excess < -3 * noise - 2 * spare)
        # Aiming a little within a limit lets fresh paths confirm it.
        fall = excess + 1.5 * noise + spare
        return too_high | too_low, np.where(too_high | has_price, fall, np.nan)

    _, last = step_within_limits(evaluate, z, trials.space.box, missed, _LONGEST_NEWTON_STEP)
    if last.finite and not missed(last)[0].any():
        return tried[-1]
    return min(tried, key=lambda each: (each.broken, each.measured.mean[0]))


def _corrected(gradients: np.ndarray, move: Point, change: Rows, noise: Rows) -> np.ndarray:
    """`gradients`, each scaled so that it would have foretold the `change` of a `move`."""
    foretold = gradients @ move
    is_clear = (np.abs(foretold) > 3 * noise) & (foretold * change > 0)
    factors = np.divide(change, foretold, out=np.ones(len(change)), where=is_clear)
    return gradients * np.clip(factors, 0.25, 4)[:, None]
