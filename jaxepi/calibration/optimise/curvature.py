"""The quadratic shape of the likelihood at its maximum: convergence, Wald errors and ridges.

The Hessian comes from differences of gradients, which needs no second compilation, or for a
particle filter from a regression. All lengths are on the unconstrained scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.numerics.arrays import epsilon
from jaxepi.numerics.loops import Progress

from .ascent import polish
from .objective import Objective
from .quadratic import Quadratic, fit_quadratic, regression_points
from .target import IMPOSSIBLE_ROW

_Vector = Float[np.ndarray, " unknowns"]
_Matrix = Float[np.ndarray, "unknowns unknowns"]

_FLAT = 1.5**-2
"""Less information counts as none: the 95% interval of a rate would span a factor above 350."""
_INFLATION = 10
"""The variance inflation factor that, by the usual rule, marks collinear parameters."""
_MAX_ROUNDS = 8
"""The optimiser has ended near the maximum, so two or three rounds are the rule."""
FIRST_WIDTH = 0.03
"""A guess at the standard errors, which the first round replaces."""
LONGEST_STEP = 0.5
"""A quadratic is not trusted further than this in any one coordinate."""
SADDLE = -1.0
"""Information below this is a way up, and not the rounding of a flat direction."""
_LEAST_POSSIBLE_SHARE = 0.6
"""If fewer of a regression's points are possible, its axes reach into what the data rule out."""
TOLERATED_LOSS = 0.02
"""A step may lose this much log-likelihood, which is more than the solver's own error explains."""
NEARLY = 0.05
"""A point from which so little is left to gain is within a third of a standard error of the top."""
_NETWORK_GAIN = 1.0
"""A network can always fit a little more of the noise. AIC charges this much for one parameter."""


@dataclass(frozen=True)
class Maximum:
    """A maximum of the likelihood.

    Attributes:
        z: where it is, on the unconstrained scale.
        information: minus the Hessian.
        gain: the log-likelihood that a Newton step would still add, beyond Monte Carlo noise.
        converged: that gain is negligible, and the point is no saddle.
        stalled: it counts as converged, though the steps could not make that gain quite so small.
    """

    z: _Vector
    information: _Matrix
    gain: float
    converged: bool
    stalled: bool = False

    def covariance(self, floor: float = 1e-12) -> _Matrix:
        """The inverse of the information, with its eigenvalues first raised to `floor`."""
        return matrix_power(self.information, -1, floor)

    def root(self) -> _Matrix:
        """A square root of the covariance, with flat directions cut to a usable width."""
        return matrix_power(self.information, -0.5, floor=1.0)

    def flat(self) -> Bool[np.ndarray, " unknowns"]:
        """Along which coordinates the likelihood hardly curves."""
        return np.diag(self.information) < _FLAT

    def collinear(self, tied: Sequence[int]) -> Bool[np.ndarray, " unknowns"]:
        """Which coordinates lie on a ridge. The `tied` ones, of fixed mean, do so by design."""
        variances = np.diag(self.covariance())
        inflated = variances * np.diag(self.information) > _INFLATION
        inflated[list(tied)] = False
        return ~self.flat() & (inflated | (variances > 1 / _FLAT))


class Method(NamedTuple):
    """How far a measured curvature is trusted.

    Attributes:
        negligible_gain: a smaller gain in log-likelihood counts as convergence.
        step_floor: the least information that a Newton step assumes. Along a ridge, the
            quadratic says nothing of how far the likelihood keeps rising.
        axis_floor: the same for the next round's axes, which keeps them short.
        reach: the longest step, in units of the axes.
        least_rounds: the first round's axes are only a guess.
    """

    negligible_gain: float
    step_floor: float
    axis_floor: float
    reach: float
    least_rounds: int


def method_for(objective: Objective) -> Method:
    if objective.stochastic:
        return Method(
            negligible_gain=0.4,
            step_floor=9.0,
            axis_floor=36.0,
            reach=2,
            least_rounds=3,
        )
    return Method(
        negligible_gain=max(1e-4, 1e4 * epsilon()),
        step_floor=1.0,
        axis_floor=16.0,
        reach=100,
        least_rounds=2,
    )


def finish(objective: Objective, z: _Vector, progress: Progress | None = None) -> Maximum:
    """Measure the curvature at `z`, and take the Newton steps that it still promises.

    Each round measures along the axes that the last one found, in units of a standard error.
    """
    if objective.target.space.weights and not objective.stochastic:
        return _finish_network(objective, z)
    method = method_for(objective)
    size = len(z)
    points = len(regression_points(np.random.default_rng(0), size)) if objective.stochastic else 0
    objective = objective.reporting(progress, (method.least_rounds + 1) * (points or 2 * size + 1))
    axes = np.eye(size) * FIRST_WIDTH
    maximum = Maximum(z=z, information=np.zeros((size, size)), gain=np.inf, converged=False)
    nearly = None
    for rounds in range(1, _MAX_ROUNDS + 1):
        (quadratic,) = measured(objective, z[None], axes[None])
        if quadratic is None:
            axes = axes / 4
            continue
        to_axes = np.linalg.inv(axes)
        gradient, gradient_covariance, information = quadratic.through(to_axes)
        covariance = matrix_power(information, -1, method.step_floor)
        step = covariance @ gradient
        chance_gain = np.trace(covariance @ gradient_covariance) / 2
        gain = max(float(gradient @ step / 2 - 2 * chance_gain), 0)
        saddle = not objective.stochastic and np.linalg.eigvalsh(information)[0] < SADDLE
        converged = gain < method.negligible_gain and not saddle
        maximum = Maximum(z=z, information=information, gain=gain, converged=converged)
        if gain < NEARLY and not saddle and not objective.stochastic:
            nearly = replace(maximum, converged=True, stalled=not converged)
        step = _shortened(step, to_axes, method.reach)
        z = z + (step if converged or objective.stochastic else _uphill(objective, z, step))
        if converged and rounds >= method.least_rounds:
            return Maximum(z=z, information=information, gain=gain, converged=True)
        axes = matrix_power(information, -0.5, method.axis_floor)
    # At a kink the steps go to and fro. If they have moved on uphill instead, that was no top.
    if nearly is not None and np.ptp(objective(np.stack([nearly.z, z]))[0]) < NEARLY:
        return nearly
    return maximum


def _finish_network(objective: Objective, z: _Vector) -> Maximum:
    """The weights of a network lie in long, curved valleys, along which no quadratic holds.

    So BFGS starts afresh, until a whole run of it gains next to nothing.
    """
    (height,), _ = objective(z[None])
    gain = np.inf
    for _ in range(_MAX_ROUNDS):
        z, higher = polish(objective, z)
        gain, height = float(higher - height), higher
        if gain < _NETWORK_GAIN:
            break
    (quadratic,) = measured(objective, z[None], np.eye(len(z))[None] * FIRST_WIDTH)
    if quadratic is None:
        return Maximum(z=z, information=np.zeros((len(z), len(z))), gain=np.inf, converged=False)
    information = quadratic.information / FIRST_WIDTH**2
    return Maximum(z=z, information=information, gain=gain, converged=gain < _NETWORK_GAIN)


def _uphill(objective: Objective, z: _Vector, step: _Vector) -> _Vector:
    """The longest share of `step` that does not lead down, as a whole one can from a ridge."""
    shares = np.array([1, 0.25, 0.05, 0])
    heights, _ = objective(z + np.outer(shares, step))
    return shares[np.argmax(heights >= heights[-1] - TOLERATED_LOSS)] * step


def _shortened(step: _Vector, to_axes: _Matrix, reach: float) -> _Vector:
    tiny = 1e-12  # The step may be zero.
    along_axes = reach / (np.linalg.norm(to_axes @ step) + tiny)
    by_coordinate = LONGEST_STEP / (np.abs(step).max() + tiny)
    return step * min(1.0, along_axes, by_coordinate)


def matrix_power(matrix: _Matrix, power: float, floor: float) -> _Matrix:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor) ** power) @ vectors.T


def measured(objective: Objective, zs: np.ndarray, axes: np.ndarray) -> list[Quadratic | None]:
    """For each member of `objective`, the quadratic around its point, along its own axes.

    It is `None` where those reach too far.
    """
    size = zs.shape[1]
    if objective.stochastic:
        offsets = regression_points(np.random.default_rng(objective.seeds(1)), size)
    else:
        offsets = _spacing() * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
    points = np.stack([z + offsets @ own for z, own in zip(zs, axes, strict=True)], axis=1)
    values, gradients = objective(points.reshape(-1, size))
    read = _by_regression if objective.stochastic else _by_differences
    return [
        read(offsets, values[at :: len(zs)], gradients[at :: len(zs)] @ own.T)
        for at, own in enumerate(axes)
    ]


def _spacing() -> float:
    """In single precision, the gradients at nearer points would differ mostly by rounding."""
    return 0.01 if epsilon() < 1e-10 else 0.3


def _by_differences(
    offsets: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> Quadratic | None:
    size = offsets.shape[1]
    if (values < IMPOSSIBLE_ROW / 2).any() or not np.isfinite(slopes).all():
        return None
    ahead, behind, (centre,) = np.split(slopes, [size, 2 * size])
    information = (behind - ahead) / (2 * _spacing())
    return Quadratic(
        gradient=centre,
        gradient_covariance=np.zeros((size, size)),
        information=(information + information.T) / 2,
    )


def _by_regression(offsets: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Quadratic | None:
    possible = values > IMPOSSIBLE_ROW / 2
    if possible.mean() < _LEAST_POSSIBLE_SHARE:
        return None
    return fit_quadratic(offsets[possible], values[possible], slopes[possible])
