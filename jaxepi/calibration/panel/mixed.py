"""A panel whose units have quadratic log-likelihoods, which makes it a linear mixed model.

On the unconstrained scale, each unit has a point z. A shared entry is the same in all of them, and
a pooled one is normal about a common mean, with a standard deviation that is called its spread.
Given the spreads, everything else is jointly normal. Its precision matrix has a block for each
unit, and these meet only through the common values. So each unit is eliminated by itself, and the
work grows in proportion to their number.

One law then serves four ends. Its mode is a Newton step. Its normalising constant is the
likelihood of the spreads (Lindstrom and Bates, 1990). Its draws give intervals. And its standard
normals are coordinates in which a sampler meets no funnel, whatever the spreads.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from jaxepi.calibration.optimise.quadratic import Quadratic

Numbers = np.ndarray | Array
LogSpreads = Float[Numbers, " pooled"]

LOG_SPREADS = (-9.0, 3.0)
"""Below this range the units are alike to four digits, and above it they are unrelated."""
_FREEDOM = 4
"""Spreads are proposed from a t law with these degrees of freedom, whose tails outlast theirs."""
_NUDGE = 0.05


@dataclass(frozen=True)
class Ties:
    """Which entries of a unit's point are `shared` or `pooled`. The others are its own."""

    shared: tuple[bool, ...]
    pooled: tuple[bool, ...]

    @property
    def is_shared(self) -> np.ndarray:
        return np.array(self.shared, bool)

    @property
    def is_pooled(self) -> np.ndarray:
        return np.array(self.pooled, bool)

    @property
    def is_common(self) -> np.ndarray:
        return self.is_shared | self.is_pooled

    def precisions(self, log_spreads: LogSpreads) -> Float[Numbers, " unknowns"]:
        """One over the square of each entry's spread. It is zero unless the entry is pooled."""
        return _columns(self.is_pooled) @ _namespace(log_spreads).exp(-2 * log_spreads)


class Position(NamedTuple):
    """The units' points, and the `common` one, which has the shared values and the means."""

    common: Float[Numbers, " unknowns"]
    units: Float[Numbers, "units unknowns"]

    @classmethod
    def of(cls, ties: Ties, units: np.ndarray) -> "Position":
        """With the common values at the mean over these `units`."""
        common = units.mean(axis=0)
        return cls(common, np.where(ties.is_shared, common, units))

    def towards(self, other: "Position", share: float | np.ndarray) -> "Position":
        """This `share` of the way to the `other`. Units without ties may each have their own."""
        common = self.common + np.mean(share) * (other.common - self.common)
        return Position(
            common, self.units + np.reshape(share, (-1, 1)) * (other.units - self.units)
        )

    def log_density(self, ties: Ties, log_spreads: LogSpreads) -> Float[Numbers, " units"]:
        """That of each unit's pooled values, up to a constant."""
        squares = (self.units - self.common) ** 2 @ ties.precisions(log_spreads)
        return -squares / 2 - log_spreads.sum()


def log_spread_prior(log_spreads: LogSpreads) -> Float[Numbers | np.floating, ""]:
    """Each spread is half-Cauchy with scale 1, which is nearly flat below that (Gelman, 2006)."""
    xp = _namespace(log_spreads)
    return xp.sum(log_spreads - xp.logaddexp(0.0, 2 * log_spreads))


class Normal(NamedTuple):
    """The law of a `Position`, given the spreads.

    Attributes:
        common_root, unit_roots: turn standard normals into the common values, and into the rest
            of each unit's point given those.
        slopes: how each unit's point follows the common values.
        log_volume: the log determinant of that whole map.
        height: of the mode, above the centre of the approximation.
    """

    mode: Position
    common_root: Float[Numbers, "unknowns common"]
    unit_roots: Float[Numbers, "units unknowns local"]
    slopes: Float[Numbers, "units unknowns unknowns"]
    log_volume: Float[Numbers | np.floating, ""]
    height: Float[Numbers | np.floating, ""]

    def at(
        self, common: Float[Numbers, " common"], units: Float[Numbers, "units local"]
    ) -> Position:
        """The position for these standard normals."""
        shift = self.common_root @ common
        own = (self.unit_roots @ units[..., None])[..., 0]
        return Position(self.mode.common + shift, self.mode.units + self.slopes @ shift + own)

    def unit_covariances(self) -> Float[Numbers, "units unknowns unknowns"]:
        through_common = self.slopes @ self.common_root
        return self.unit_roots @ self.unit_roots.mT + through_common @ through_common.mT


class Approximation(NamedTuple):
    """Quadratics bᵀx − xᵀHx/2 in the distance x from a `centre`, whose pooled values are all equal.

    There is one for each unit, and a last one for the priors of the common values.
    """

    centre: Position
    linear: Float[Numbers, "units+1 unknowns"]
    information: Float[Numbers, "units+1 unknowns unknowns"]

    @classmethod
    def of(
        cls, ties: Ties, at: Position, quadratics: list[Quadratic], floors: np.ndarray
    ) -> "Approximation":
        """From `quadratics` about the position `at`, repaired so that the whole has a maximum.

        A unit may curve upwards in a shared value if the others make up for it. So only its own
        directions get its least information from `floors`, and the shared ones get theirs in sum.
        """
        gradients = np.array([each.gradient for each in quadratics])
        information = np.array([each.information for each in quadratics])
        local, shared = np.flatnonzero(~ties.is_shared), np.flatnonzero(ties.is_shared)
        units = information[:-1]
        own = _repaired(units[:, local[:, None], local], floors[:, None])
        units[:, local[:, None], local] = own
        cross = units[:, local[:, None], shared]
        block = np.ix_(shared, shared)
        left = information.sum(axis=0)[block] - (cross.mT @ np.linalg.solve(own, cross)).sum(axis=0)
        pooled = np.flatnonzero(ties.is_pooled)
        information[-1][pooled, pooled] = information[-1][pooled, pooled].clip(0)
        information[-1][block] += _repaired(left, floors.max()) - left
        centre = Position(at.common, np.where(ties.is_pooled, at.common, at.units))
        gradients[:-1] += (units @ (at.units - centre.units)[..., None])[..., 0]
        return cls(centre, gradients, information)

    def given(self, ties: Ties, log_spreads: LogSpreads) -> Normal:
        """The law of everything else. It works in NumPy and in JAX."""
        xp = _namespace(log_spreads)
        to_local, to_common = _columns(~ties.is_shared), _columns(ties.is_common)
        # A unit's likelihood feels the shared values, but not the means.
        felt = ties.is_shared[:, None] * to_common
        pull = xp.diag(ties.precisions(log_spreads))
        linear, information = self.linear[:-1, :, None], self.information[:-1]
        roots, unit_volumes = _inverse_root(to_local.T @ (information + pull) @ to_local)
        unit_roots = to_local @ roots
        coupling = unit_roots.mT @ (information @ felt - pull @ to_common)
        whitened = unit_roots.mT @ linear
        precision = to_common.T @ (self.information[-1] + len(linear) * pull) @ to_common
        precision += (felt.T @ information @ felt - coupling.mT @ coupling).sum(axis=0)
        root, volume = _inverse_root(precision)
        drawn_by = (felt.T @ linear - coupling.mT @ whitened).sum(axis=0)[:, 0]
        common_whitened = root.T @ (to_common.T @ self.linear[-1] + drawn_by)
        shift = to_common @ root @ common_whitened
        slopes = (felt - unit_roots @ coupling) @ to_common.T
        units = self.centre.units + (unit_roots @ whitened)[..., 0] + slopes @ shift
        return Normal(
            mode=Position(self.centre.common + shift, units),
            common_root=to_common @ root,
            unit_roots=unit_roots,
            slopes=slopes,
            log_volume=unit_volumes.sum() + volume,
            height=((whitened**2).sum() + (common_whitened**2).sum()) / 2,
        )

    def log_posterior(self, ties: Ties, log_spreads: np.ndarray) -> float:
        """That of the logs of the spreads, with all else integrated out."""
        law = self.given(ties, log_spreads)
        evidence = law.height + law.log_volume - len(self.centre.units) * log_spreads.sum()
        return float(evidence + log_spread_prior(log_spreads))

    def likeliest_spreads(self, ties: Ties, start: np.ndarray) -> np.ndarray:
        """The mode of their logs. Unlike the likelihood's, it is never at a spread of zero."""
        if not len(start):
            return start
        return scipy.optimize.minimize(
            lambda each: -self.log_posterior(ties, each),
            start,
            jac="3-point",
            bounds=[LOG_SPREADS] * len(start),
            options={"finite_diff_rel_step": 1e-4, "ftol": 1e-13},
        ).x

    def spread_errors(self, ties: Ties, mode: np.ndarray) -> np.ndarray:
        """The standard deviations of the logs of the spreads, by the curvature at their `mode`."""
        top = self.log_posterior(ties, mode)
        falls = [
            2 * top - self.log_posterior(ties, mode + x) - self.log_posterior(ties, mode - x)
            for x in _NUDGE * np.eye(len(mode))
        ]
        return _NUDGE / np.sqrt(np.clip(falls, _NUDGE**2, None))

    def drawn_spreads(
        self, ties: Ties, mode: np.ndarray, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        """Draws of their logs from their posterior, by weighted resampling."""
        steps = generator.standard_t(_FREEDOM, (count, len(mode)))
        proposed = mode + steps * self.spread_errors(ties, mode)
        inside = (proposed == proposed.clip(*LOG_SPREADS)).all(axis=1)
        proposed, steps = proposed[inside], steps[inside]
        logs = np.array([self.log_posterior(ties, each) for each in proposed])
        logs += (_FREEDOM + 1) / 2 * np.log1p(steps**2 / _FREEDOM).sum(axis=1)
        weights = np.exp(logs - logs.max())
        return generator.choice(proposed, count, p=weights / weights.sum())


def _namespace(x: Numbers) -> Any:
    return x.__array_namespace__()


def _columns(chosen: np.ndarray) -> np.ndarray:
    """The columns of the identity matrix that are `chosen`."""
    return np.eye(len(chosen))[:, chosen]


def _inverse_root(precision: Numbers) -> tuple[Numbers, Numbers | np.floating]:
    """R with R·Rᵀ = `precision`⁻¹, and its log determinant."""
    xp = _namespace(precision)
    lower = xp.linalg.cholesky(precision)
    return xp.linalg.inv(lower).mT, -xp.log(xp.linalg.diagonal(lower)).sum(axis=-1)


def _repaired(matrices: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """With each eigenvalue at its size, and at least at the `floor`."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(np.abs(values), floor)[..., None, :]) @ vectors.mT
