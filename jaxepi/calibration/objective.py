"""The log-likelihood and its gradient on the unconstrained scale, compiled once for a whole fit."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..models.parameters import AbstractProblem, Setup
from ..numerics.accelerator import is_accelerated, map_within_memory
from ..numerics.arrays import Scalar, floats
from ..numerics.compiling import jit_loop
from ..numerics.journal import Journal, Store
from ..numerics.loops import Progress
from ..simulation.devices import devices, spread
from .covariates import with_padded_covariates
from .likelihood import AbstractLikelihood, padded_for
from .penalty import Penalty
from .schedule import Schedule
from .space import Point, Space

IMPOSSIBLE_ROW = -1e9
"""What a row of zero probability counts for while climbing, so that other rows still guide."""
_TOGETHER = 4
"""Points in a batch, over all devices. A CPU takes particle filters one at a time."""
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

    def setup(self, z: Array | np.ndarray) -> Setup:
        return self.problem.build(self.space.values(self.problem.values, z))

    def log_likelihood(self, z: Point, key: PRNGKeyArray) -> Scalar:
        conditional = self.likelihood.run(self.setup(z), self.schedule, key).conditional
        return jnp.where(jnp.isneginf(conditional), IMPOSSIBLE_ROW, conditional).sum()


@jit_loop
def _gradients(
    target: Target, zs: Array, key: PRNGKeyArray, seeds: np.ndarray, differentiable: bool
) -> tuple[Array, Array]:
    def on_device(
        shared: tuple[Target, PRNGKeyArray], part: tuple[Array, np.ndarray]
    ) -> tuple[Array, Array]:
        target, key = shared

        def twice(z: Point, seed: Array) -> tuple[Scalar, Scalar]:
            value = target.log_likelihood(z, jax.random.fold_in(key, seed))
            return value, value

        def gradient_and_value(z: Point, seed: Array) -> tuple[Point, Scalar]:
            if not differentiable:
                return jnp.full_like(z, jnp.nan), twice(z, seed)[0]
            derivative = jax.jacfwd if target.likelihood.forward_mode else jax.grad
            return derivative(twice, has_aux=True)(z, seed)

        batch = part[0], jnp.asarray(part[1])
        if target.likelihood.stochastic:
            return map_within_memory(lambda pair: gradient_and_value(*pair), batch)
        return jax.vmap(gradient_and_value)(*batch)

    return spread(on_device, (target, key), (zs, seeds))


class Objective:
    """Evaluates any number of points, in batches of a fixed size. Each gets fresh random numbers.

    Attributes:
        padded: `target`, as compiled functions are given it.
        penalty: is added to every value, once it is set.
    """

    def __init__(self, target: Target, key: PRNGKeyArray, store: Store | None = None) -> None:
        self.target = target
        self.padded = target.padded()
        self.key = key
        self.penalty = Penalty(target.space, (None,) * len(target.space.labels))
        self._used = 0
        self._progress: Progress | None = None
        self._expected = self._evaluated = 1
        self.journal = Journal(store, (target, key))
        self.stochastic = target.likelihood.stochastic
        self.differentiable = target.likelihood.differentiable(target.problem.setup())
        together = _TOGETHER if is_accelerated() or not self.stochastic else 1
        self.batch = len(devices()) * -(-together // len(devices()))

    def expect(self, points: int, progress: Progress | None) -> None:
        """Report `progress` through a stage of about so many `points`, which may take more."""
        self._progress = progress
        self._expected = points
        self._evaluated = 0

    def _count(self, points: int) -> None:
        self._evaluated += points
        share = self._evaluated / self._expected
        if self._progress:
            self._progress(share * 0.75 if share < 1 else 1 - 0.25 / share)

    def _batch_for(self, points: int) -> int:
        sizes = [self.batch * each for each in (_MULTIPLES if is_accelerated() else (1,))]
        return next((size for size in sizes if size >= points), sizes[-1])

    def seeds(self, count: int) -> np.ndarray:
        """Numbers to fold into `key` that have not been used before."""
        self._used += count
        return np.arange(self._used - count, self._used, dtype=np.uint32)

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
                self._count(size)
            gradients, values = (
                np.concatenate(part)[: len(zs)] for part in zip(*parts, strict=True)
            )
            return values, gradients

        values, gradients = (x.astype(float) for x in self.journal.recall((zs, seeds), compute))
        penalties, slopes = self.penalty.at(zs)
        values, gradients = values + penalties, gradients + slopes
        failed = np.isnan(values)
        return np.where(failed, -np.inf, values), np.where(failed[:, None], np.nan, gradients)
