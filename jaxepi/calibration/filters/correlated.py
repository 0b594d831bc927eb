"""A particle filter whose estimate changes little when few of its random numbers do.

Each row has a seed of its own, so a sampler can renew some and keep the rest (Tran, Kohn, Quiroz
and Villani, 2016). Particles are put in order before they are resampled, so that a parent which
changes gives way to a similar one (Deligiannidis, Doucet and Pitt, 2018).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.models.problem import Setup
from jaxepi.numerics.arrays import Scalar
from jaxepi.simulation.engine.paths import start_paths
from jaxepi.simulation.random.draws import Draws

from .particle import ParticleFilter
from .particle_loop import filter_particles

Seeds = UInt32[Array, "intervals 2"]


def log_likelihood_given(
    method: ParticleFilter, setup: Setup, schedule: Schedule, seeds: Seeds, ordered: bool
) -> Scalar:
    """The log of an estimate that is unbiased over `seeds`. It is −∞ if every particle is lost."""
    process = method.process(schedule.dynamics(setup))

    def numbers(seed: Array) -> tuple[Draws, Scalar]:
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
        return Draws(keys[0], process.sde), jax.random.uniform(keys[1])

    by_row = eqx.filter_vmap(numbers)(seeds)

    def of_row(row: Array | int) -> tuple[Draws, Scalar]:
        return jax.tree.map(lambda x: x[row], by_row)

    start = start_paths(process, of_row(0)[0], jnp.arange(method.particles, dtype=jnp.int32))
    order = _in_order if ordered else None
    blocks = method.blocks_of(setup, schedule)
    run, _, _ = filter_particles(
        process, setup.observations, schedule, start, of_row, blocks, order=order
    )
    return run.conditional.sum()


def _in_order(means: Float[Array, "observations particles"]) -> Int[Array, " particles"]:
    """The particles in order of their expected observations. One sort of integers is fastest."""
    means = jnp.nan_to_num(means)
    least = means.min(axis=1, keepdims=True)
    span = means.max(axis=1, keepdims=True) - least
    height = jnp.nan_to_num((means - least) / jnp.where(span > 0, span, 1)).mean(axis=0)
    bits = len(height).bit_length()
    levels = (jnp.clip(height, 0, 1) * (2 ** (30 - bits))).astype(jnp.int32)
    packed = levels << bits | jnp.arange(len(height), dtype=jnp.int32)
    return jax.lax.sort(packed, is_stable=False) & (2**bits - 1)
