"""Profile-likelihood intervals, allowing for Monte Carlo error where there is any.

An offset is the distance of the profiled coordinate from its maximum, on the unconstrained scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from .ascent import polish
from .curvature import Maximum
from .iterated import iterate_filters
from .objective import Objective
from .space import Space
from .target import IMPOSSIBLE_ROW

_Series = Float[np.ndarray, " points"]

_CHI_SQUARE = 3.841458820694124
"""The 95% point of χ² with one degree of freedom."""
_FARTHEST = 12.0
"""An end beyond this offset, a factor of 160,000 in a rate, counts as infinite."""
_SUNK = 4.0
"""A value that has moved this far, a factor of 55 in a rate, may be on its way to a bound."""
_GROWTH = 1.6
"""The offset grows by this factor until an end is passed, so each search starts near the last."""
_END_TOLERANCE = 1e-4
"""An end is found to within this many standard errors."""

# A noisy profile is first measured out to three standard errors. A side that has not yet fallen
# well past the cut-off of 1.92 is then extended by two more points, a few times at most.
_FIRST_OFFSETS = np.linspace(-3, 3, 9)
_ENOUGH_FALL = 3
_EXTENSION = np.array([1.35, 1.8])
_MAX_EXTENSIONS = 3

# The other coordinates start near their best values, so the iterated filter is short and cool.
_FILTER_PASSES = 10
_PERTURBATION = 0.15

_LEAST_POINTS = 6
"""A local quadratic has three coefficients, and its error needs as many points again."""
_SPAN = 0.8
"""The share of the points that each local quadratic uses."""
_SMOOTH_POINTS = 401
"""These place the ends of the interval to a quarter of a percent of the profile's range."""


@dataclass(frozen=True)
class Profile:
    """One coordinate's profile, and its 95% interval. An end that was not met is infinite."""

    points: np.ndarray
    log_likelihood: np.ndarray
    interval: tuple[float, float]

    def on_natural_scale(
        self, space: Space, z: np.ndarray, index: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values that were tried for the coordinate `index` of `z`, and their heights."""
        points = np.where(np.arange(len(z)) == index, self.points[:, None], z)
        return np.asarray(space.natural(points))[:, index], self.log_likelihood


class _Ridge(NamedTuple):
    """The line along which the quadratic approximation expects the profile to run.

    Attributes:
        coordinate: the index of the profiled coordinate.
        slope: the change in each coordinate for a unit of offset.
        width: the standard error of the profiled coordinate.
    """

    top: Float[np.ndarray, " unknowns"]
    coordinate: int
    slope: Float[np.ndarray, " unknowns"]
    width: float

    @property
    def centre(self) -> float:
        return self.top[self.coordinate]

    @property
    def others(self) -> Bool[np.ndarray, " unknowns"]:
        return np.arange(len(self.top)) != self.coordinate


def profile(objective: Objective, maximum: Maximum, index: int) -> Profile:
    """The log-likelihood along the coordinate `index`, maximised over the others."""
    covariance = maximum.covariance(floor=1.0)
    variance = covariance[index, index]
    ridge = _Ridge(
        top=maximum.z,
        coordinate=index,
        slope=covariance[index] / variance,
        width=float(np.sqrt(variance)),
    )
    if not objective.stochastic:
        return _smooth(objective, ridge)

    def heights(offsets: _Series) -> _Series:
        return maximised(objective, ridge.top + offsets[:, None] * ridge.slope, ridge.others)

    return noisy_profile(heights, ridge.centre, ridge.width)


def _smooth(objective: Objective, ridge: _Ridge) -> Profile:
    best_at = {0.0: ridge.top}
    space = objective.target.space
    given = space.start(objective.target.problem.values)
    is_bounded = np.isfinite(space.low) | np.isfinite(space.high)

    def starts_from(z: np.ndarray) -> list[np.ndarray]:
        """A value that has sunk to a bound has no gradient there, so it is also tried afresh."""
        sunk = ridge.others & is_bounded & (np.abs(z - given) > _SUNK)
        return [z, np.where(sunk, given, z)] if sunk.any() else [z]

    def height(offset: float) -> float:
        nearest = min(best_at, key=lambda known: abs(known - offset))
        start = best_at[nearest] + (offset - nearest) * ridge.slope
        starts = starts_from(start) if offset else [start]
        ends = [polish(objective, each, ridge.others) for each in starts]
        best_at[offset], value = max(ends, key=lambda end: end[1])
        return value

    return smooth_profile(height, ridge.centre, ridge.width, given[ridge.coordinate])


def smooth_profile(
    height: Callable[[float], float], centre: float, width: float, given: float
) -> Profile:
    """Find each end by Brent's method. The profile is the points that this visits.

    Args:
        height: the profile at an offset from its top, which is at `centre`.
        width: the standard error of the coordinate.
        given: where the coordinate was before the fit.
    """
    value_at = {0.0: height(0.0)}
    cut_off = value_at[0.0] - _CHI_SQUARE / 2

    def excess(offset: float) -> float:
        if offset not in value_at:
            value_at[offset] = height(offset)
        return value_at[offset] - cut_off

    def end(sign: int) -> float:
        inner = 0.0
        outer = sign * width / 2
        # From a bound, the way back to the value as it was given does not count.
        farthest = _FARTHEST + max(sign * (given - centre), 0)
        while excess(outer) > 0:
            if abs(outer) > farthest:
                return sign * np.inf
            inner = outer
            outer *= _GROWTH
        root = scipy.optimize.brentq(excess, inner, outer, xtol=_END_TOLERANCE * width)
        return float(centre + np.asarray(root))

    interval = (end(-1), end(1))
    offsets = np.array(sorted(value_at))
    return Profile(
        points=centre + offsets,
        log_likelihood=np.array([value_at[offset] for offset in offsets]),
        interval=interval,
    )


def noisy_profile(heights: Callable[[_Series], _Series], centre: float, width: float) -> Profile:
    """The Monte Carlo adjusted profile of Ionides, Breto, Park, Smith and King (2017).

    `heights` gives the profile at several offsets. The rest is as in `smooth_profile`.
    """
    offsets = width * _FIRST_OFFSETS
    values = heights(offsets)
    for _ in range(_MAX_EXTENSIONS):
        high_ends = [offsets[end] for end in (0, -1) if values[end] > values.max() - _ENOUGH_FALL]
        if not high_ends:
            break
        further = np.outer(high_ends, _EXTENSION).ravel()
        offsets = np.append(offsets, further)
        values = np.append(values, heights(further))
        order = np.argsort(offsets)
        offsets = offsets[order]
        values = values[order]
    possible = values > IMPOSSIBLE_ROW / 2
    low, high = adjusted_interval(offsets[possible], values[possible])
    return Profile(
        points=centre + offsets[possible],
        log_likelihood=values[possible],
        interval=(centre + low, centre + high),
    )


def maximised(
    objective: Objective,
    points: Float[np.ndarray, "points unknowns"],
    free: Bool[np.ndarray, " unknowns"],
) -> _Series:
    """A noisy log-likelihood at each point, once iterated filtering has moved what is `free`."""
    if not free.any():
        return objective.mean_likelihood(points)
    refined = iterate_filters(objective, points, _FILTER_PASSES, _PERTURBATION * free).points
    # The better of the two is measured again, so that choosing it does not bias it.
    better = objective.mean_likelihood(refined, 2) > objective.mean_likelihood(points, 2)
    return objective.mean_likelihood(np.where(better[:, None], refined, points))


def adjusted_interval(x: _Series, y: _Series) -> tuple[float, float]:
    """Smooth a noisy profile, and lower its cut-off by the uncertainty of where its top is."""
    if len(x) < _LEAST_POINTS:
        return -np.inf, np.inf
    grid = np.linspace(x.min(), x.max(), _SMOOTH_POINTS)
    smooth = np.array([_local_quadratic(x, y, at)[0][-1] for at in grid])
    (a, b, _), covariance = _local_quadratic(x, y, grid[smooth.argmax()])
    if a >= 0:
        return -np.inf, np.inf
    # The top of ax² + bx + c is at −b/2a. Its variance follows by the delta method.
    top_gradient = np.array([b / (2 * a * a), -1 / (2 * a), 0])
    top_variance = top_gradient @ covariance @ top_gradient
    inside = grid[smooth > smooth.max() - _CHI_SQUARE * (0.5 - a * top_variance)]
    low = -np.inf if inside[0] == grid[0] else float(inside[0])
    high = np.inf if inside[-1] == grid[-1] else float(inside[-1])
    return low, high


def _local_quadratic(
    x: _Series, y: _Series, at: float
) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3 3"]]:
    """Loess: the coefficients in x − `at`, highest power first, and their covariance."""
    distance = np.abs(x - at)
    neighbours = max(_LEAST_POINTS, int(_SPAN * len(x)))
    # A little beyond the farthest neighbour, whose tricube weight would otherwise be zero.
    reach = 1.05 * np.sort(distance)[neighbours - 1]
    weights = np.sqrt(np.clip(1 - (distance / reach) ** 3, 0, None) ** 3)
    used = weights > 0
    return np.polyfit(x[used] - at, y[used], 2, w=weights[used], cov=True)
