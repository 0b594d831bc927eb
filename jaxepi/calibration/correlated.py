"""A particle filter whose estimate changes little when few of its random numbers do.

Each row has a seed of its own, so a sampler can renew some and keep the rest (Tran, Kohn, Quiroz
and Villani, 2016). Particles are put in order before they are resampled, so that a parent which
changes gives way to a similar one (Deligiannidis, Doucet and Pitt, 2018).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from ..models.flows import State
from ..models.parameters import Setup
from ..numerics.arrays import Scalar
from ..numerics.padding import scan_first
from ..simulation.draws import Draws
from ..simulation.grid import Grid
from ..simulation.paths import advance_paths, start_paths
from ..simulation.resampling import resample
from .particle import ParticleFilter, survivors, weigh
from .rows import Row, restart_paths
from .schedule import Schedule

Seeds = UInt32[Array, "intervals 2"]


def log_likelihood_given(
    method: ParticleFilter, setup: Setup, schedule: Schedule, seeds: Seeds, ordered: bool
) -> Scalar:
    """The log of an estimate that is unbiased over `seeds`. It is −∞ if every particle is lost."""
    process = method.process(schedule.dynamics(setup))
    dynamics = process.dynamics
    paths = jnp.arange(method.particles, dtype=jnp.int32)

    def numbers(seed: Array) -> tuple[Draws, Scalar]:
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
        return Draws(keys[0], process.sde), jax.random.uniform(keys[1])

    def assimilate(y: State, inputs: tuple[Grid, Row, Draws, Scalar]) -> tuple[State, Scalar]:
        interval, row, draws, uniform = inputs
        y = restart_paths(dynamics, y, row)
        y = process.kept(advance_paths(process, y, interval, draws, paths))
        weights, means = weigh(dynamics, setup.observations, process.read(y), interval.end, row)
        weights, lost = survivors(weights)
        order = _in_order(means) if ordered else paths
        parents, _, growth = resample(order, weights[order], uniform)
        return jax.tree.map(lambda x: x[..., parents], y), jnp.where(lost, -jnp.inf, growth)

    draws, uniforms = eqx.filter_vmap(numbers)(seeds)
    start = start_paths(process, jax.tree.map(lambda x: x[0], draws), paths)
    inputs = schedule.grid, schedule.rows, draws, uniforms
    return scan_first(schedule.used, assimilate, start, inputs)[1].sum()


def _in_order(means: Float[Array, "observations particles"]) -> Int[Array, " particles"]:
    """The particles by their expected observations. One sort of integers is the fastest."""
    means = jnp.nan_to_num(means)
    least = means.min(axis=1, keepdims=True)
    span = means.max(axis=1, keepdims=True) - least
    height = jnp.nan_to_num((means - least) / jnp.where(span > 0, span, 1)).mean(axis=0)
    bits = len(height).bit_length()
    levels = (jnp.clip(height, 0, 1) * (2 ** (30 - bits))).astype(jnp.int32)
    packed = levels << bits | jnp.arange(len(height), dtype=jnp.int32)
    return jax.lax.sort(packed, is_stable=False) & (2**bits - 1)
