"""Profile-likelihood intervals, allowing for Monte Carlo error where there is any."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .curvature import Summit
from .iterated import iterate_filters
from .objective import IMPOSSIBLE_ROW, Objective
from .optimisation import polish

_CHI_SQUARE = 3.841458820694124
_FARTHEST = 12.0


@dataclass(frozen=True)
class Profile:
    """One coordinate's profile, and its 95% interval. An end that was not met is infinite."""

    points: np.ndarray
    log_likelihood: np.ndarray
    interval: tuple[float, float]


def profile(objective: Objective, summit: Summit, index: int) -> Profile:
    covariance = summit.covariance(1.0)
    # The others start where the quadratic approximation expects them.
    slope = covariance[index] / covariance[index, index]
    width = float(np.sqrt(covariance[index, index]))
    method = _noisy if objective.stochastic else _smooth
    return method(objective, summit.z, index, slope, width)


def _smooth(
    objective: Objective, top: np.ndarray, index: int, slope: np.ndarray, width: float
) -> Profile:
    free = np.arange(len(top)) != index
    met = {0.0: polish(objective, top, free)}
    level = met[0.0][1] - _CHI_SQUARE / 2

    def excess(offset: float) -> float:
        if offset not in met:
            near = min(met, key=lambda known: abs(known - offset))
            met[offset] = polish(objective, met[near][0] + (offset - near) * slope, free)
        return met[offset][1] - level

    def end(sign: int) -> float:
        inner, outer = 0.0, sign * width / 2
        while excess(outer) > 0:
            if abs(outer) > _FARTHEST:
                return sign * np.inf
            inner, outer = outer, 1.6 * outer
        root = scipy.optimize.brentq(excess, inner, outer, xtol=1e-4 * width)
        return float(top[index] + np.asarray(root))

    interval, offsets = (end(-1), end(1)), np.array(sorted(met))
    return Profile(top[index] + offsets, np.array([met[x][1] for x in offsets]), interval)


def _noisy(
    objective: Objective, top: np.ndarray, index: int, slope: np.ndarray, width: float
) -> Profile:
    """The Monte Carlo adjusted profile of Ionides, Breto, Park, Smith and King (2017)."""
    free = np.arange(len(top)) != index

    def measure(offsets: np.ndarray) -> np.ndarray:
        points = top + offsets[:, None] * slope
        if not free.any():
            return objective.mean_likelihood(points)
        refined = iterate_filters(objective, points, 10, 0.15 * free).points
        # The better of the two is measured again, so that choosing it does not bias it.
        better = objective.mean_likelihood(refined, 2) > objective.mean_likelihood(points, 2)
        return objective.mean_likelihood(np.where(better[:, None], refined, points))

    offsets = width * np.linspace(-3, 3, 9)
    values = measure(offsets)
    for _ in range(3):
        edges = [side for side in (0, -1) if values[side] > values.max() - 3]
        if not edges:
            break
        further = np.concatenate([offsets[side] * np.array([1.35, 1.8]) for side in edges])
        offsets, values = np.append(offsets, further), np.append(values, measure(further))
        offsets, values = np.sort(offsets), values[np.argsort(offsets)]
    usable = values > IMPOSSIBLE_ROW / 2
    low, high = adjusted_interval(offsets[usable], values[usable])
    return Profile(
        top[index] + offsets[usable], values[usable], (top[index] + low, top[index] + high)
    )


def adjusted_interval(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Smooth a noisy profile, and lower its cut-off by the uncertainty of where its top is."""
    if len(x) < 6:
        return -np.inf, np.inf

    def local_fit(at: float) -> tuple[np.ndarray, np.ndarray]:
        distance = np.abs(x - at)
        reach = 1.05 * np.sort(distance)[max(5, int(0.8 * len(x)) - 1)]
        weights = np.sqrt(np.clip(1 - (distance / reach) ** 3, 0, None) ** 3)
        used = weights > 0
        return np.polyfit(x[used] - at, y[used], 2, w=weights[used], cov=True)

    grid = np.linspace(x.min(), x.max(), 401)
    smooth = np.array([local_fit(at)[0][2] for at in grid])
    (a, b, _), covariance = local_fit(grid[smooth.argmax()])
    if a >= 0:
        return -np.inf, np.inf
    towards = np.array([b / (2 * a * a), -1 / (2 * a), 0])
    inside = grid[smooth > smooth.max() - _CHI_SQUARE * (0.5 - a * towards @ covariance @ towards)]
    return (
        -np.inf if inside[0] == grid[0] else float(inside[0]),
        np.inf if inside[-1] == grid[-1] else float(inside[-1]),
    )
