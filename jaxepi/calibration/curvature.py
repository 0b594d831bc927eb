"""The quadratic shape of the likelihood at its top: convergence, Wald errors and ridges.

The Hessian comes from differences of gradients, which needs no second compilation, or for a
particle filter from a regression.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import epsilon
from .objective import IMPOSSIBLE_ROW, Objective
from .quadratic import Quadratic, design, fit_quadratic

_FLAT = 1.5**-2
"""Less information counts as none: the 95% interval of a rate would span a factor above 350."""
_INFLATION = 10


@dataclass(frozen=True)
class Summit:
    """A maximum on the unconstrained scale.

    Attributes:
        information: minus the Hessian.
        gain: the log-likelihood that a Newton step would still add, beyond Monte Carlo noise.
    """

    z: np.ndarray
    information: np.ndarray
    gain: float
    converged: bool

    def covariance(self, floor: float = 1e-12) -> np.ndarray:
        return _power(self.information, -1, floor)

    def root(self) -> np.ndarray:
        """A square root of the covariance, with flat directions cut to a usable width."""
        return _power(self.information, -0.5, 1.0)

    def doubts(self, labels: Sequence[str]) -> list[str]:
        """Warnings that name the parameters which the data leave open."""
        variances, own = np.diag(self.covariance()), np.diag(self.information)
        loose = own < _FLAT
        tied = ~loose & ((variances * own > _INFLATION) | (variances > 1 / _FLAT))
        doubts = []
        if loose.any():
            doubts.append(
                f"The data say little about {_listed(labels, loose)}: the likelihood is flat "
                "there, or rises towards a bound. Fix such values, or ask for a profile."
            )
        if tied.any():
            doubts.append(
                f"The data cannot tell {_listed(labels, tied)} apart: they trade off along a "
                "ridge, and their Wald intervals are not reliable. Fix one, or ask for a profile."
            )
        return doubts


def _listed(labels: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(label for label, wanted in zip(labels, chosen, strict=True) if wanted)


def _power(matrix: np.ndarray, power: float, floor: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor) ** power) @ vectors.T


def finish(objective: Objective, z: np.ndarray) -> Summit:
    """Measure the curvature at `z`, and take the Newton steps that it still promises.

    Each round measures along the axes that the last one found, in units of a standard error.
    """
    noisy, size = objective.stochastic, len(z)
    measure, enough = (_regress, 0.4) if noisy else (_difference, max(1e-4, 1e4 * epsilon()))
    axes, summit = np.eye(size) * 0.03, Summit(z, np.zeros((size, size)), np.inf, False)
    for turn in range(8):
        if (local := measure(objective, z, axes)) is None:
            axes = axes / 4
            continue
        back = np.linalg.inv(axes)
        information, gradient = back @ local.information @ back.T, back @ local.gradient
        # Along a ridge the quadratic says nothing of how far the likelihood keeps rising.
        covariance = _power(information, -1, 9.0 if noisy else 1.0)
        step, noise = (
            covariance @ gradient,
            np.trace(covariance @ back @ local.gradient_covariance @ back.T) / 2,
        )
        gain = max(float(gradient @ step / 2 - 2 * noise), 0)
        saddle = not noisy and np.linalg.eigvalsh(information)[0] < -1.0
        summit = Summit(z, information, gain, gain < enough and not saddle)
        step *= min(
            1.0,
            (2 if noisy else 100) / (np.linalg.norm(back @ step) + 1e-12),
            0.5 / (np.abs(step).max() + 1e-12),
        )
        if summit.converged and turn > noisy:
            return Summit(z + step, information, gain, True)
        z, axes = z + step, _power(information, -0.5, 36.0 if noisy else 16.0)
    return summit


def _difference(objective: Objective, z: np.ndarray, axes: np.ndarray) -> Quadratic | None:
    size, reach = len(z), 0.01 if epsilon() < 1e-10 else 0.3
    values, gradients = objective(z + reach * np.vstack([axes, -axes, np.zeros(size)]))
    if (values < IMPOSSIBLE_ROW / 2).any() or not np.isfinite(gradients).all():
        return None
    along = gradients @ axes.T
    bend = (along[size:-1] - along[:size]) / (2 * reach)
    return Quadratic(along[-1], np.zeros((size, size)), (bend + bend.T) / 2)


def _regress(objective: Objective, z: np.ndarray, axes: np.ndarray) -> Quadratic | None:
    points = design(np.random.default_rng(objective.seeds(1)), len(z))
    values, gradients = objective(z + points @ axes)
    possible = values > IMPOSSIBLE_ROW / 2
    if possible.mean() < 0.6:
        return None
    return fit_quadratic(points[possible], values[possible], gradients[possible] @ axes.T)
