"""Posterior draws for the stochastic model itself, by particle Markov chain Monte Carlo.

Metropolis–Hastings with a particle filter's estimate in place of the likelihood has the exact
posterior as its law, with any number of particles (Andrieu, Doucet and Holenstein, 2010).
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.calibration.filters.correlated import Seeds
from jaxepi.calibration.optimise.curvature import Maximum
from jaxepi.calibration.optimise.objective import Objective
from jaxepi.calibration.optimise.space import Point
from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Scalar, floats, host_generator, select
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit
from jaxepi.runtime.devices import map_over_devices
from jaxepi.runtime.journal import Record

from .base import AbstractDensity, AbstractSampler, Chains

_TUNING_STEPS = 50
"""The proposal is tuned after each so many steps of the warm-up."""
_CHUNKS = (50, 25, 10, 5, 2, 1)
_CHUNK_WORK = 2e8
"""Particles × steps × chains between two reports of progress, and two entries in a checkpoint."""
_CURVATURE_WEIGHT = 100
"""In tuning, the fit's curvature counts for as much as this many steps of one chain."""
_WALK_SCALE = 2.38
"""The best step on a normal law is this over √dimension (Roberts and Rosenthal, 2001)."""
_FREEDOM = 5
"""Independent proposals are t with these degrees of freedom, so their tails outlast the law's."""
_PILOT_FILTERS = 16
_MOST_CORRELATION = 0.99


class PMCMC(AbstractSampler):
    """Particle MCMC: the `sampler` of a fit whose likelihood is a `ParticleFilter`.

    A step is either one of a random walk or an independent draw. Both take their shape from the
    fit's curvature, and then from the warm-up.

    Attributes:
        chains: how many independent chains to run.
        draws: the steps that each chain keeps.
        warmup: the steps before those, which tune the sampler and are discarded.
        correlation: the share of the filter's random numbers that a step keeps. By default it is
            0 if the log-likelihood's standard deviation is below 1, and otherwise enough to make
            up for that.
    """

    name: ClassVar[str] = "PMCMC"
    stochastic: ClassVar[bool] = True
    chains: int = eqx.field(default=4, static=True)
    draws: int = eqx.field(default=1000, static=True)
    warmup: int = eqx.field(default=500, static=True)
    correlation: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.correlation is not None and not 0 <= self.correlation < 1:
            raise InputError(f"correlation is {self.correlation:g}. Give from 0 to below 1.")

    def run(
        self,
        density: AbstractDensity,
        objective: Objective,
        maximum: Maximum,
        key: PRNGKeyArray,
        progress: Progress | None,
    ) -> Chains:
        generator = host_generator(key)
        journal = objective.journal
        rows = density.rows
        padded = density.padded()

        # The programs take padded rows, but the journal's keys and records are without padding.
        def states_at(zs: np.ndarray, ordered: bool) -> Record:
            seeds = generator.integers(2**32, size=(len(zs), rows, 2), dtype=np.uint32)

            def compute() -> _State:
                state = _first_states(padded, floats(zs), _seeds_for(padded, seeds), ordered)
                return state._replace(seeds=seeds)

            return journal.recall((density, floats(zs), seeds), compute)

        def advance(proposal: _Proposal, state: _State, numbers: np.ndarray) -> Record:
            def compute() -> tuple[_State, _Steps]:
                start = state._replace(seeds=_seeds_for(padded, state.seeds))
                end, steps = _advance(padded, proposal, start, key, numbers, ordered)
                return end._replace(seeds=_seeds_for(density, end.seeds)), steps

            return journal.recall((density, proposal, state, key, numbers, ordered), compute)

        correlation = self.correlation
        if correlation is None:
            top = np.tile(maximum.z, (self.chains, 1))
            pilots = [states_at(top, False) for _ in range(-(-_PILOT_FILTERS // self.chains))]
            correlation = _correlation_for(np.ravel([_State(*each).log_density for each in pilots]))
        ordered = bool(correlation)
        centre = maximum.z
        root = maximum.root()
        scatter = generator.normal(size=(self.chains, len(centre))) @ root
        state = states_at(centre + scatter, ordered)
        length = self._chunk(density)
        total = self.warmup + self.draws
        chunks: list[Record] = []
        for done in range(0, total, length):
            if 0 < done <= self.warmup and done % _TUNING_STEPS == 0:
                visited = np.concatenate([each[0] for each in chunks], axis=1)[:, done // 2 :]
                centre, root = _tuned(maximum, visited.reshape(-1, len(centre)))
            proposal = _Proposal.of(centre, root, correlation)
            recorded = advance(proposal, _State(*state), np.arange(done, done + length))
            state = recorded[: len(state)]
            chunks.append(recorded[len(state) :])
            if progress:
                progress(min(1.0, (done + length) / total))
        z, heights, accepted = self._after_warmup(chunks)
        return Chains(z, np.zeros_like(accepted), heights, acceptance=float(accepted.mean()))

    def _chunk(self, density: AbstractDensity) -> int:
        work = self.chains * density.work
        return next((length for length in _CHUNKS if length * work <= _CHUNK_WORK), 1)


def _seeds_for(density: AbstractDensity, seeds: Array | np.ndarray) -> np.ndarray:
    """Each chain's seeds, cut to the rows of `density` or with the last repeated."""
    rows = np.arange(density.rows)
    return np.asarray(seeds)[:, np.minimum(rows, seeds.shape[1] - 1)]


def _correlation_for(estimates: np.ndarray) -> float:
    """Renewing a share s of the numbers moves the log estimate by a variance of about 2sσ²."""
    if not np.isfinite(estimates).all():
        return _MOST_CORRELATION
    variance = float(np.var(estimates, ddof=1))
    return 0.0 if variance < 1 else min(1 - 0.5 / variance, _MOST_CORRELATION)


def _tuned(maximum: Maximum, visited: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the root of the covariance, from the curvature's and the points `visited`."""
    share = len(visited) / (len(visited) + _CURVATURE_WEIGHT)
    root = maximum.root()
    seen = np.atleast_2d(np.cov(visited.T))
    values, vectors = np.linalg.eigh(share * seen + (1 - share) * root @ root)
    return share * visited.mean(axis=0) + (1 - share) * maximum.z, vectors * values**0.5 @ vectors.T


class _Proposal(NamedTuple):
    centre: Point
    root: Float[Array, "unknowns unknowns"]
    inverse: Float[Array, "unknowns unknowns"]
    correlation: Scalar

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray, correlation: float) -> "_Proposal":
        return cls(*map(floats, (centre, root, np.linalg.inv(root), correlation)))

    def independent_density(self, z: Point) -> Scalar:
        distance = jnp.sum((self.inverse @ (z - self.centre)) ** 2)
        return -(_FREEDOM + len(z)) / 2 * jnp.log1p(distance / _FREEDOM)


class _State(NamedTuple):
    """One chain's state, or all along a first axis. `log_density` is estimated from `seeds`."""

    z: Array | np.ndarray
    seeds: Array | np.ndarray
    log_density: Array | np.ndarray


def _state(density: AbstractDensity, z: Point, seeds: Seeds, ordered: bool) -> _State:
    total = density.estimated(z, seeds, ordered) + density.log_prior(z)
    return _State(z, seeds, jnp.where(jnp.isfinite(total), total, -jnp.inf))


@jit
def _first_states(density: AbstractDensity, zs: Array, seeds: np.ndarray, ordered: bool) -> _State:
    items = zs, jnp.asarray(seeds)
    return map_over_devices(lambda own, item: _state(own, *item, ordered), density, items)


_Steps = tuple[Array, Array, Array]
"""The point after each step, its log density, and whether the step was accepted."""


@jit
def _advance(
    density: AbstractDensity,
    proposal: _Proposal,
    states: _State,
    key: PRNGKeyArray,
    numbers: np.ndarray,
    ordered: bool,
) -> tuple[_State, _Steps]:
    """The steps with these `numbers`, of every chain."""

    def chain(
        shared: tuple[AbstractDensity, _Proposal, PRNGKeyArray, Array], item: tuple[_State, Array]
    ) -> tuple[_State, _Steps]:
        density, proposal, key, numbers = shared
        own = jax.random.fold_in(key, item[1])

        def step(state: _State, number: Array) -> tuple[_State, _Steps]:
            state, accepted = _step(
                density, proposal, state, jax.random.fold_in(own, number), ordered
            )
            return state, (jnp.asarray(state.z), jnp.asarray(state.log_density), accepted)

        return jax.lax.scan(step, item[0], numbers)

    shared = density, proposal, key, jnp.asarray(numbers, dtype=jnp.uint32)
    return map_over_devices(chain, shared, (states, jnp.arange(len(states.z), dtype=jnp.uint32)))


def _step(
    density: AbstractDensity, proposal: _Proposal, state: _State, key: PRNGKeyArray, ordered: bool
) -> tuple[_State, Array]:
    normal_key, uniform_key, seed_key = jax.random.split(key, 3)
    here = jnp.asarray(state.z)
    size = len(here)
    normals = jax.random.normal(normal_key, (size + _FREEDOM,))
    uniforms = jax.random.uniform(uniform_key, (2 + len(state.seeds),))
    direction = proposal.root @ normals[:size]
    independent = uniforms[0] < 0.5
    z = jnp.where(
        independent,
        proposal.centre + direction / jnp.sqrt(jnp.mean(normals[size:] ** 2)),
        here + _WALK_SCALE / size**0.5 * direction,
    )
    renewed = jax.random.bits(seed_key, state.seeds.shape, jnp.uint32)
    seeds = jnp.where(uniforms[2:, None] < proposal.correlation, state.seeds, renewed)
    candidate = _state(density, z, seeds, ordered)
    back = proposal.independent_density(here) - proposal.independent_density(z)
    # From an impossible start, any possible point is accepted, and no impossible one.
    ratio = candidate.log_density - state.log_density + jnp.where(independent, back, 0)
    accepted = jnp.log(uniforms[1]) < ratio
    return select(accepted, candidate, state), accepted
