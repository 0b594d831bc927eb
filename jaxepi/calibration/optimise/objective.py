"""The log-likelihood and its gradient on the unconstrained scale, compiled once for a whole fit."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.filters.likelihood import (
    AbstractLikelihood,
    padded_for,
    with_padded_covariates,
)
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.numerics.accelerator import is_accelerated, map_within_memory
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.devices import devices, spread
from jaxepi.runtime.journal import Journal, Store

from .penalty import Penalty
from .space import Point, Space

IMPOSSIBLE_ROW = -1e9
"""What a row of zero probability counts for while climbing, so that other rows still guide."""
_TOGETHER = 4
"""A batch has so many points, over all devices. A CPU takes particle filters one at a time."""
_MULTIPLES = (1, 4, 32)
"""An accelerator takes so many batches at once, in the launches of one. Each size is compiled."""


class Target(eqx.Module):
    """What is being fitted, to what, and by which likelihood."""

    problem: AbstractProblem
    space: Space
    likelihood: AbstractLikelihood
    schedule: Schedule

    def padded(self) -> "Target":
        """The same target, in the form that data of similar length share."""
        return dataclasses.replace(
            self,
            problem=with_padded_covariates(self.problem),
            schedule=padded_for(self.likelihood, self.schedule),
        )

    @property
    def particle_filter(self) -> ParticleFilter:
        assert isinstance(self.likelihood, ParticleFilter)
        return self.likelihood

    def setup(self, z: Array | np.ndarray) -> Setup:
        return self.problem.build(self.space.values(self.problem.values, z))

    def log_likelihood(self, z: Point, key: PRNGKeyArray) -> Scalar:
        return possible_total(self.likelihood.run(self.setup(z), self.schedule, key).conditional)

    def gradient_and_value(self, z: Point, key: PRNGKeyArray) -> tuple[Point, Scalar]:
        derivative = jax.jacfwd if self.likelihood.forward_mode else jax.grad
        return derivative(lambda z: (self.log_likelihood(z, key),) * 2, has_aux=True)(z)


def possible_total(conditional: Array) -> Scalar:
    return jnp.where(jnp.isneginf(conditional), IMPOSSIBLE_ROW, conditional).sum()


@jit_loop
def _gradients(
    target: Target, zs: Array, key: PRNGKeyArray, seeds: np.ndarray, differentiable: bool
) -> tuple[Array, Array]:
    def on_device(
        shared: tuple[Target, PRNGKeyArray], part: tuple[Array, np.ndarray]
    ) -> tuple[Array, Array]:
        target, key = shared

        def gradient_and_value(z: Point, seed: Array) -> tuple[Point, Scalar]:
            own = jax.random.fold_in(key, seed)
            if differentiable:
                return target.gradient_and_value(z, own)
            return jnp.full_like(z, jnp.nan), target.log_likelihood(z, own)

        batch = part[0], jnp.asarray(part[1])
        if target.likelihood.stochastic:
            return map_within_memory(lambda pair: gradient_and_value(*pair), batch)
        return jax.vmap(gradient_and_value)(*batch)

    return spread(on_device, (target, key), (zs, seeds))


@dataclasses.dataclass(frozen=True)
class Objective:
    """Evaluates any number of points, in batches of a fixed size. Each gets fresh random numbers.

    A phase of a fit that needs another penalty, or shows other progress, makes its own copy. All
    the copies share one journal and one supply of seeds.

    Attributes:
        padded: `target`, as compiled functions are given it.
        penalty: is added to every value.
        counted: is told how many points each batch had.
    """

    target: Target
    padded: Target
    key: PRNGKeyArray
    journal: Journal
    unused_seeds: Iterator[int]
    penalty: Penalty
    differentiable: bool
    counted: Callable[[int], None] | None = None

    @classmethod
    def of(
        cls, target: Target, penalty: Penalty, key: PRNGKeyArray, store: Store | None
    ) -> "Objective":
        return cls(
            target=target,
            padded=target.padded(),
            key=key,
            journal=Journal(store, (target, key)),
            unused_seeds=itertools.count(),
            penalty=penalty,
            differentiable=target.likelihood.differentiable(target.problem.setup()),
        )

    @property
    def stochastic(self) -> bool:
        return self.target.likelihood.stochastic

    @property
    def batch(self) -> int:
        together = _TOGETHER if is_accelerated() or not self.stochastic else 1
        return len(devices()) * -(-together // len(devices()))

    def reporting(self, progress: Progress | None, points: int) -> "Objective":
        """A copy that reports `progress` through about so many `points`, and perhaps more."""
        if progress is None:
            return self
        done = 0

        def counted(more: int) -> None:
            nonlocal done
            done += more
            share = done / points
            progress(share * 0.75 if share < 1 else 1 - 0.25 / share)

        return dataclasses.replace(self, counted=counted)

    def _batch_for(self, points: int) -> int:
        sizes = [self.batch * each for each in (_MULTIPLES if is_accelerated() else (1,))]
        return next((size for size in sizes if size >= points), sizes[-1])

    def seeds(self, count: int) -> np.ndarray:
        """Numbers to fold into `key` that have not been used before."""
        return np.fromiter(self.unused_seeds, np.uint32, count)

    def mean_likelihood(self, zs: np.ndarray, copies: int = 4) -> np.ndarray:
        """The log of the mean likelihood of several filters at each point."""
        values = self(np.repeat(zs, copies, axis=0))[0].reshape(-1, copies)
        return np.logaddexp.reduce(values, axis=1) - np.log(copies)

    def __call__(self, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods and gradients. A point where the solver fails gets −∞ and NaN.

        Where the likelihood has no gradient, every gradient is NaN.
        """
        seeds = self.seeds(len(zs))

        def compute() -> tuple[np.ndarray, np.ndarray]:
            size = self._batch_for(len(zs))
            batches = (np.arange(len(zs) + -len(zs) % size) % len(zs)).reshape(-1, size)
            parts = []
            for rows in batches:
                points = floats(zs[rows])
                part = _gradients(self.padded, points, self.key, seeds[rows], self.differentiable)
                parts.append(jax.device_get(part))
                if self.counted:
                    self.counted(size)
            gradients, values = (
                np.concatenate(part)[: len(zs)] for part in zip(*parts, strict=True)
            )
            return values, gradients

        values, gradients = (x.astype(float) for x in self.journal.recall((zs, seeds), compute))
        penalties, slopes = self.penalty.at(zs)
        values, gradients = values + penalties, gradients + slopes
        failed = np.isnan(values)
        return np.where(failed, -np.inf, values), np.where(failed[:, None], np.nan, gradients)
