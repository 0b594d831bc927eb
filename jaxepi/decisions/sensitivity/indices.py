"""Sobol's indices and partial rank correlations, from a result at the points of a design.

The result is y(x), the mean over the model's noise at the values x. Each point has two independent
estimates of it, and every variance here is the mean product of one with the other. Their noise
then adds nothing to it, however few paths each has. With the points A, B and Aᵢ, which is A with
the i-th value from B, the estimators are Jansen's (1999):

    Var y = E[(y(A) − y(B))²] / 2
    total = E[(y(A) − y(Aᵢ))²] / (2 Var y)
    first = 1 − E[(y(B) − y(Aᵢ))²] / (2 Var y)

With that estimate of the variance, both are exact for a value that explains all of it, or none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .design import REPLICATES

Halves = Float[np.ndarray, "2 samples kinds"]
"""The two estimates of a result, at each point of a design."""
Points = Float[np.ndarray, "samples kinds names"]

_ROUNDING = 1e-12
_CLEAR = 2
"""The values' variance must be so many standard errors above zero, to be shared out."""


@dataclass(frozen=True)
class Indices:
    """What each varied value does to one result. Each mapping is by the value's name.

    The indices share out the variance of the result's mean over the model's noise. An outcome by
    group has an array for each value. All are NaN if there is a `reason`.

    Attributes:
        first: the share of that variance which the value explains alone.
        total: the same, with all its interactions.
        prcc: the partial rank correlation, which has a sign, and suits a monotone effect.
        first_error, total_error, prcc_error: their standard errors.
        mean, mean_error: of the result over the ranges.
        sd: of its mean over the noise, from one point to another.
        noise_share: the share of a single path's variance that is the model's own noise.
        noise_share_error: its standard error.
        reason: why there are no indices.
    """

    first: dict[str, np.ndarray]
    total: dict[str, np.ndarray]
    prcc: dict[str, np.ndarray]
    first_error: dict[str, np.ndarray]
    total_error: dict[str, np.ndarray]
    prcc_error: dict[str, np.ndarray]
    mean: np.ndarray
    mean_error: np.ndarray
    sd: np.ndarray
    noise_share: np.ndarray
    noise_share_error: np.ndarray
    reason: str | None = None


def indices_of(
    names: list[str],
    points: Points,
    halves: Float[np.ndarray, "2 samples kinds *shape"],
    noise: Float[np.ndarray, "samples kinds *shape"],
    undefined: str = "It does not exist there.",
) -> Indices:
    """The indices of a result, whose variance from path to path at each point is `noise`.

    Args:
        undefined: what to say of the points at which the result is not finite.
    """
    shape = halves.shape[3:]
    entries = [
        _of_entry(points, halves[:, :, :, *at], noise[:, :, *at], undefined)
        for at in np.ndindex(shape)
    ]
    estimates, errors = (
        np.array([each[part] for each in entries]).T.reshape(-1, *shape) for part in (0, 1)
    )

    def by_name(rows: np.ndarray, suffix: str) -> dict[str, Any]:
        parts = zip(("first", "total", "prcc"), np.split(rows[3:], 3), strict=True)
        return {key + suffix: dict(zip(names, part, strict=True)) for key, part in parts}

    return Indices(
        **by_name(estimates, ""),
        **by_name(errors, "_error"),
        mean=estimates[0],
        mean_error=errors[0],
        sd=np.sqrt(np.maximum(estimates[1], 0)),
        noise_share=estimates[2],
        noise_share_error=errors[2],
        reason=next((each[2] for each in entries if each[2]), None),
    )


def _of_entry(
    points: Points, halves: Halves, noise: np.ndarray, undefined: str
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The `_estimates`, their jackknife errors over the replicates, and any reason for none."""
    blank = np.full(3 + 3 * points.shape[-1], np.nan)
    if (share := np.mean(~np.isfinite(halves).all(axis=0))) > 0:
        where = f"It has no value at {100 * share:.2g}% of the points."
        return blank, blank, f"{where} {undefined} Narrow the ranges."
    if np.ptp(halves) <= _ROUNDING * np.abs(halves).max():
        constant = np.append([halves.mean(), 0], blank[2:])
        return constant, 0 * constant, "It does not depend on any of the varied values."
    replicate = np.arange(len(points)) * REPLICATES // len(points)
    ranks = _ranks(points[:, :2].reshape(-1, points.shape[-1])).reshape(len(points), 2, -1)
    ranked = _ranks(halves[:, :, :2].reshape(2, -1).T).T.reshape(2, len(points), 2)

    def without(left_out: int) -> np.ndarray:
        kept = replicate != left_out
        return _estimates(halves[:, kept], noise[kept], ranks[kept], ranked[:, kept])

    with np.errstate(divide="ignore", invalid="ignore"):
        found = without(-1)
        spread = np.var([without(each) for each in range(REPLICATES)], axis=0)
    # With Student's correction, since the spread is itself estimated.
    errors = np.sqrt(spread * (REPLICATES - 1) ** 2 / (REPLICATES - 3))
    if found[1] > _CLEAR * errors[1]:
        return found, errors, None
    reason = (
        "The varied values have no effect on it that stands out from the error of sampling. Use"
        " more samples or paths, or widen the ranges."
    )
    return np.append(found[:3], blank[3:]), np.append(errors[:3], blank[3:]), reason


def _ranks(values: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    return rankdata(values, axis=0) / len(values)


def _estimates(
    halves: Halves, noise: np.ndarray, ranks: np.ndarray, ranked: np.ndarray
) -> np.ndarray:
    """The mean, the variance, the noise's share, and by name the first, total and PRCC."""
    mean = halves[:, :, :2].mean()

    def half_square(differences: np.ndarray) -> np.ndarray:
        return (differences[0] * differences[1]).mean(axis=0) / 2

    a, b, mixed = np.split(halves, [1, 2], axis=2)
    variance = half_square(a - b).item()
    first = 1 - half_square(b - mixed) / variance
    total = half_square(a - mixed) / variance
    of_noise = noise[:, :2].mean()
    share = of_noise / (of_noise + max(variance, 0))
    prcc = _partial_correlations(ranks.reshape(-1, ranks.shape[-1]), ranked.reshape(2, -1))
    return np.concatenate([[mean, variance, share], first, total, prcc])


def _partial_correlations(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of each column of `x` with `y`, given the others. `y` has its two estimates as rows."""
    x = x - x.mean(axis=0)
    y = y - y.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ (x.T @ y.T)
    residuals = y - (x @ slopes).T
    unexplained = max(residuals[0] @ residuals[1], 0)
    # What a column explains beyond the others, as a root with the sign of its slope.
    own = slopes.mean(axis=1) / np.sqrt(np.diagonal(inverse))
    # Ranks that one column explains entirely leave only rounding to the others.
    return own / np.sqrt(own**2 + unexplained + _ROUNDING * (y**2).sum())
