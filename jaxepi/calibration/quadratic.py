"""A quadratic fitted to noisy log-likelihoods and their noisy gradients together."""

from typing import NamedTuple

import numpy as np


class Quadratic(NamedTuple):
    gradient: np.ndarray
    gradient_covariance: np.ndarray
    information: np.ndarray


def design(generator: np.random.Generator, size: int) -> np.ndarray:
    """Points in opposite pairs, up to two and a half units from the origin."""
    count = min(24 + 4 * size + size**2 // 2, 200 + size)
    directions = generator.normal(size=(count, size))
    lengths = 2.5 * np.sqrt(generator.random((count, 1)))
    half = directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.vstack([half, -half])


def fit_quadratic(points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> Quadratic:
    """Robust least squares, in which the values and each gradient entry have their own scatter.

    Whichever is the more precise then decides, and gradients with heavy tails count for little.
    """
    count, size = points.shape
    i, j = np.triu_indices(size)
    half, identity = np.where(i == j, 0.5, 1), np.eye(size)
    blocks = [np.column_stack([np.ones(count), points, -half * points[:, i] * points[:, j]])]
    for unit in identity:
        bend = -half * (unit[i] * points[:, j] + unit[j] * points[:, i])
        blocks.append(np.column_stack([np.zeros(count), np.tile(unit, (count, 1)), bend]))
    matrix, observed = np.array(blocks), np.vstack([values - np.median(values), gradients.T])
    known = np.isfinite(observed)
    observed = np.where(known, observed, 0)
    residuals = observed - np.median(observed, axis=1, keepdims=True)
    for _ in range(25):
        scatter = (
            1.48 * np.median(np.where(known, np.abs(residuals), 1e30), axis=1, keepdims=True) + 1e-3
        )
        weights = known / scatter / np.hypot(1, residuals / (2.4 * scatter))
        weighted = (matrix * weights[..., None]).reshape(-1, matrix.shape[-1])
        covariance = np.linalg.pinv(weighted.T @ weighted, hermitian=True)
        coefficients = covariance @ weighted.T @ (observed * weights).ravel()
        residuals = observed - matrix @ coefficients
    information, slope = np.zeros((size, size)), slice(1, size + 1)
    information[i, j] = information[j, i] = coefficients[size + 1 :]  # pyright: ignore[reportPossiblyUnboundVariable]
    return Quadratic(coefficients[slope], covariance[slope, slope], information)  # pyright: ignore[reportPossiblyUnboundVariable]
