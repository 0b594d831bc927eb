"""A quadratic fitted to noisy log-likelihoods and their noisy gradients together.

The quadratic is c + gᵀx − xᵀHx/2. Its coefficients are laid out as c, g, and H's upper triangle.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_RADIUS = 2.5
"""The points reach so many standard errors: a little beyond the 95% interval that is wanted."""
_REWEIGHTINGS = 25
"""A fixed number, well past where the weights stop changing."""
_MAD_TO_SD = 1.48
"""A normal sample's standard deviation is this many times its median absolute deviation."""
_OUTLIER = 2.4
"""The width of Cauchy's weights, in standard deviations, that is 95% efficient for normal noise."""
_LEAST_SCATTER = 1e-3
"""Keeps the weight of a series without noise finite."""
_MISSING_RESIDUAL = 1e30
"""A missing number counts as a huge residual, so a series that is mostly missing has no weight."""


class Quadratic(NamedTuple):
    """The gradient at the origin with its sampling covariance, and minus the Hessian."""

    gradient: Float[np.ndarray, " size"]
    gradient_covariance: Float[np.ndarray, "size size"]
    information: Float[np.ndarray, "size size"]

    def through(self, to_axes: Float[np.ndarray, "size size"]) -> "Quadratic":
        """The same function of x, if this is one of `to_axes`·x and that matrix is symmetric."""
        return Quadratic(
            gradient=to_axes @ self.gradient,
            gradient_covariance=to_axes @ self.gradient_covariance @ to_axes.T,
            information=to_axes @ self.information @ to_axes.T,
        )


def regression_points(
    generator: np.random.Generator, size: int
) -> Float[np.ndarray, "points size"]:
    """Points around the origin in opposite pairs, which keeps slope and curvature uncorrelated."""
    # The coefficients grow as size²/2. Each point also gives a gradient, so this can level off.
    pairs = min(24 + 4 * size + size**2 // 2, 200 + size)
    directions = generator.normal(size=(pairs, size))
    lengths = _RADIUS * np.sqrt(generator.random((pairs, 1)))
    half = directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.vstack([half, -half])


def fit_quadratic(
    points: Float[np.ndarray, "points size"],
    values: Float[np.ndarray, " points"],
    gradients: Float[np.ndarray, "points size"],
) -> Quadratic:
    """Robust least squares, in which the values and each gradient entry have their own scatter.

    Whichever is the more precise then decides, and gradients with heavy tails count for little.
    """
    size = points.shape[1]
    regressors = _regressors(points)
    observed = np.vstack([values - np.median(values), gradients.T])
    known = np.isfinite(observed)
    observed = np.where(known, observed, 0)
    residuals = observed - np.median(observed, axis=1, keepdims=True)
    coefficients, covariance = _weighted_fit(regressors, observed, _weights(residuals, known))
    for _ in range(_REWEIGHTINGS - 1):
        residuals = observed - regressors @ coefficients
        coefficients, covariance = _weighted_fit(regressors, observed, _weights(residuals, known))
    slope = slice(1, size + 1)
    row, column = np.triu_indices(size)
    information = np.zeros((size, size))
    information[row, column] = information[column, row] = coefficients[size + 1 :]
    return Quadratic(
        gradient=coefficients[slope],
        gradient_covariance=covariance[slope, slope],
        information=information,
    )


def _regressors(
    points: Float[np.ndarray, "points size"],
) -> Float[np.ndarray, "series points coefficients"]:
    """The design matrix of the values, and then that of each entry of the gradient."""
    count, size = points.shape
    row, column = np.triu_indices(size)
    half = np.where(row == column, 0.5, 1)
    squares = -half * points[:, row] * points[:, column]
    series = [np.column_stack([np.ones(count), points, squares])]
    for unit in np.eye(size):
        slopes = -half * (unit[row] * points[:, column] + unit[column] * points[:, row])
        series.append(np.column_stack([np.zeros(count), np.tile(unit, (count, 1)), slopes]))
    return np.array(series)


def _weights(
    residuals: Float[np.ndarray, "series points"], known: Bool[np.ndarray, "series points"]
) -> Float[np.ndarray, "series points"]:
    sizes = np.where(known, np.abs(residuals), _MISSING_RESIDUAL)
    scatter = _MAD_TO_SD * np.median(sizes, axis=1, keepdims=True) + _LEAST_SCATTER
    return known / scatter / np.hypot(1, residuals / (_OUTLIER * scatter))


def _weighted_fit(
    regressors: Float[np.ndarray, "series points coefficients"],
    observed: Float[np.ndarray, "series points"],
    weights: Float[np.ndarray, "series points"],
) -> tuple[Float[np.ndarray, " coefficients"], Float[np.ndarray, "coefficients coefficients"]]:
    """The coefficients of weighted least squares, and their covariance."""
    weighted = (regressors * weights[..., None]).reshape(-1, regressors.shape[-1])
    covariance = np.linalg.pinv(weighted.T @ weighted, hermitian=True)
    return covariance @ weighted.T @ (observed * weights).ravel(), covariance
