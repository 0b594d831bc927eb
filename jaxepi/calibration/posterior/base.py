"""A posterior: its density, what a sampler must do, and the draws with their diagnostics."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxepi.calibration.filters.correlated import Seeds, log_likelihood_given
from jaxepi.calibration.optimise.curvature import Maximum
from jaxepi.calibration.optimise.objective import Objective
from jaxepi.calibration.optimise.penalty import Ratios, scale_term
from jaxepi.calibration.optimise.space import Point, Space
from jaxepi.calibration.optimise.target import Target
from jaxepi.numerics.arrays import Scalar, require_count
from jaxepi.numerics.loops import Progress
from jaxepi.presenting import Tabulated
from jaxepi.runtime.journal import Record

from .priors import AbstractPrior, log_prior

# The usual limits for trusting a posterior's mean and its 95% interval.
_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100
_MOST_DIVERGING_SHARE = 0.01


class AbstractDensity(eqx.Module):
    """A posterior on an unconstrained scale, as a sampler sees it."""

    @abc.abstractmethod
    def all_priors(self) -> tuple[AbstractPrior | None, ...]:
        """The priors, by which a checkpoint tells it from another density of the same target."""

    @property
    @abc.abstractmethod
    def forward_mode(self) -> bool:
        """Whether it must be differentiated in forward mode."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """How many seeds `estimated` takes."""

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """Particles × steps, for one call of `estimated`."""

    @abc.abstractmethod
    def padded(self) -> "AbstractDensity":
        """The same density, as compiled functions are given it."""

    @abc.abstractmethod
    def given(self) -> np.ndarray:
        """The point from which the fit started."""

    @abc.abstractmethod
    def log_prior(self, z: Point) -> Scalar: ...

    @abc.abstractmethod
    def log_likelihood(self, z: Point) -> Scalar:
        """That of a deterministic method."""

    @abc.abstractmethod
    def estimated(self, z: Point, seeds: Seeds, ordered: bool) -> Scalar:
        """That of a particle filter, as `log_likelihood_given` estimates it."""


class Density(AbstractDensity):
    """A likelihood, and a prior for each unknown. `None` is flat between the bounds."""

    target: Target
    priors: tuple[AbstractPrior | None, ...]
    ratios: Ratios = eqx.field(static=True)

    @property
    def forward_mode(self) -> bool:
        return self.target.likelihood.forward_mode

    @property
    def rows(self) -> int:
        return len(self.target.schedule.ends)

    @property
    def work(self) -> int:
        return self.target.particle_filter.particles * int(self.target.schedule.grid.count.sum())

    def all_priors(self) -> tuple[AbstractPrior | None, ...]:
        return self.priors

    def padded(self) -> "Density":
        return dataclasses.replace(self, target=self.target.padded())

    def given(self) -> np.ndarray:
        return self.target.space.start(self.target.problem.values)

    def log_likelihood(self, z: Point) -> Scalar:
        # A deterministic likelihood does not use its key.
        return self.target.log_likelihood(z, jax.random.key(0))

    def estimated(self, z: Point, seeds: Seeds, ordered: bool) -> Scalar:
        target = self.target
        method = target.particle_filter
        return log_likelihood_given(method, target.setup(z), target.schedule, seeds, ordered)

    def log_prior(self, z: Point) -> Scalar:
        """The log density of the priors on the unconstrained scale."""
        space = self.target.space
        x = space.natural(z)
        return log_prior(self.priors, x) + space.log_jacobian(z) + scale_term(self.ratios, x)


class Chains(NamedTuple):
    """The steps after the warm-up, on the unconstrained scale. The rest is as in `Posterior`."""

    z: Float[np.ndarray, "chains draws unknowns"]
    diverging: np.ndarray
    log_density: np.ndarray
    acceptance: float | None = None


class AbstractSampler(eqx.Module):
    """A way to draw from a posterior. `stochastic` is as in the likelihood that it needs."""

    name: eqx.AbstractClassVar[str]
    stochastic: ClassVar[bool] = False
    chains: eqx.AbstractVar[int]
    draws: eqx.AbstractVar[int]
    warmup: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("chains", self.chains)
        require_count("draws", self.draws, 8)
        require_count("warmup", self.warmup, 20)

    @abc.abstractmethod
    def run(
        self,
        density: AbstractDensity,
        objective: Objective,
        maximum: Maximum,
        key: PRNGKeyArray,
        progress: Progress | None,
    ) -> Chains:
        """Draw the chains. The `maximum` gives their first scale, and `objective` the journal."""

    def _after_warmup(self, chunks: list[Record]) -> list[np.ndarray]:
        """Each series of the `chunks` of steps, joined as chains × draws."""
        series = (np.concatenate(pieces, axis=1) for pieces in zip(*chunks, strict=True))
        return [each[:, self.warmup : self.warmup + self.draws] for each in series]


@dataclass(frozen=True, repr=False)
class Posterior(Tabulated):
    """Draws and their diagnostics, by the names that were estimated.

    Attributes:
        draws: arrays of chains × draws, as `arviz.from_dict({"posterior": draws})` takes them.
        r_hat: split R-hat.
        effective_size: of the mean.
        diverging: whether each step diverged, as chains × draws. Only NUTS can diverge.
        log_density: of each draw, up to a constant, as chains × draws.
        acceptance: the share of its proposals that particle MCMC accepted.
    """

    draws: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray]
    effective_size: dict[str, np.ndarray]
    diverging: np.ndarray
    log_density: np.ndarray
    acceptance: float | None = None

    @property
    def converged(self) -> bool:
        """Whether the chains agree, hold enough independent draws, and seldom diverged."""
        mixed = all(np.max(value) < _MOST_R_HAT for value in self.r_hat.values())
        enough = all(np.min(size) > _LEAST_EFFECTIVE_SIZE for size in self.effective_size.values())
        return mixed and enough and bool(self.diverging.mean() < _MOST_DIVERGING_SHARE)


def summarised(chains: Chains, space: Space) -> Posterior:
    by_name = space.selection.split
    z = chains.z.astype(float)
    return diagnosed(by_name(np.asarray(space.natural(z), dtype=float)), by_name(z), chains)


def diagnosed(
    draws: dict[str, np.ndarray], free: dict[str, np.ndarray], chains: Chains
) -> Posterior:
    """The `draws` of these `chains`, judged by the same on the unconstrained scale."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    # A chain that never moved has no variance, and gets NaN for its diagnostics.
    with np.errstate(invalid="ignore", divide="ignore"):
        return Posterior(
            draws=draws,
            r_hat={name: np.asarray(split_gelman_rubin(z)) for name, z in free.items()},
            effective_size={name: np.asarray(effective_sample_size(z)) for name, z in free.items()},
            diverging=chains.diverging,
            log_density=chains.log_density,
            acceptance=chains.acceptance,
        )
