"""Iterated filtering (IF2: Ionides, Nguyen, Atchadé, Stoev and King, 2015), as a warm-up.

Each particle carries its own parameters, which take a cooling random walk and are selected along
with its state. It needs no gradient, so it climbs where gradients mislead: far from the data, and
under demographic noise near zero, whose square root gives them an infinite variance.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..models.flows import State
from ..numerics.arrays import Scalar, floats
from ..numerics.compiling import jit
from ..numerics.loops import Progress
from ..numerics.padding import scan_first
from ..simulation.brownian import Brownian
from ..simulation.counts.base import AbstractCounts
from ..simulation.devices import map_over_devices
from ..simulation.draws import Draws
from ..simulation.grid import Grid
from ..simulation.paths import advance_paths
from ..simulation.process import Process
from ..simulation.resampling import resample
from .objective import IMPOSSIBLE_ROW, Objective, Target
from .optimisation import Ascent
from .particle import ParticleFilter, log_weight, survivors
from .rows import Row, restart_paths

Swarm = Float[Array, "unknowns particles"]


_FIRST_SHARE = 0.25
"""Of a pass's wandering, this comes at the start, so that the initial state is selected too."""
_COOLED = 1 / 12
"""What is left of the reach in the last pass."""


def _particle_filter(target: Target) -> ParticleFilter:
    assert isinstance(target.likelihood, ParticleFilter)
    return target.likelihood


def _filter_once(
    target: Target, swarm: Swarm, reach: Array, row_scale: Scalar, key: PRNGKeyArray
) -> tuple[Swarm, Scalar]:
    """One pass, over which each parameter wanders by about its `reach`.

    At each row it wanders by `row_scale` times that.
    """
    method = _particle_filter(target)
    schedule = target.schedule
    # Equilibria, delay filters, stops and the chances of switching are too dear to find for each
    # particle, so they follow the mean.
    process = method.process(schedule.dynamics(target.setup(swarm.mean(axis=1))))
    dynamics = process.dynamics
    noise_key, walk_key, resampling_key = jax.random.split(key, 3)
    draws = Draws(noise_key, process.sde)
    walk = Brownian(walk_key, len(swarm))
    lanes = jnp.arange(method.particles, dtype=jnp.int32)
    rows = len(schedule.ends)

    def wander(swarm: Swarm, number: Array, scale: Scalar | float) -> Swarm:
        return swarm + scale * reach[:, None] * walk.of_paths(lanes, number)

    def personal(z: Array) -> Process:
        return eqx.tree_at(lambda each: each.sde.dynamics.model, process, target.setup(z).model)

    def start(z: Array, normals: Array) -> State:
        own = schedule.dynamics(target.setup(z))
        if isinstance(process.scheme, AbstractCounts):
            own = own.with_component("", process.scheme.counts)
        return eqx.tree_at(lambda each: each.sde.dynamics, process, own).start(normals)

    def weigh(z: Array, y: State, t: Scalar, row: Row) -> Scalar:
        return log_weight(personal(z).dynamics, target.setup(z).observations, y, t, row)

    def assimilate(
        carry: tuple[State, Swarm], inputs: tuple[Grid, Row, Scalar, Array]
    ) -> tuple[tuple[State, Swarm], Scalar]:
        interval, row, uniform, number = inputs
        swarm = wander(carry[1], number, row_scale)
        y = restart_paths(dynamics, carry[0], row)
        y = process.kept(advance_paths(process, y, interval, draws, lanes, (swarm, personal)))
        weights = jax.vmap(weigh, (-1, -1, None, None))(swarm, process.read(y), interval.end, row)
        weights, lost = survivors(weights)
        chosen, _, growth = resample((y, swarm), weights, uniform)
        return chosen, jnp.where(lost, IMPOSSIBLE_ROW, growth)

    swarm = wander(swarm, jnp.int32(schedule.length), _FIRST_SHARE**0.5)
    y = jax.vmap(start, -1, -1)(swarm, draws.at_start(lanes))
    uniforms = jax.random.uniform(resampling_key, (rows,))
    inputs = schedule.grid, schedule.rows, uniforms, jnp.arange(rows, dtype=jnp.int32)
    (_, swarm), conditional = scan_first(schedule.used, assimilate, (y, swarm), inputs)
    return swarm, conditional.sum()


@jit
def _filter_all(
    target: Target,
    key: PRNGKeyArray,
    row_scale: Scalar,
    swarms: Array,
    reach: Array,
    seeds: np.ndarray,
) -> tuple[Array, Array]:
    def one(
        shared: tuple[Target, Array, Scalar, PRNGKeyArray], item: tuple[Swarm, np.ndarray]
    ) -> tuple[Swarm, Scalar]:
        target, reach, row_scale, key = shared
        swarm, seed = item
        return _filter_once(target, swarm, reach, row_scale, jax.random.fold_in(key, seed))

    return map_over_devices(one, (target, reach, row_scale, key), (swarms, seeds))


def iterate_filters(
    objective: Objective,
    starts: np.ndarray,
    passes: int,
    reach: float | np.ndarray,
    progress: Progress | None = None,
) -> Ascent:
    """Each start's swarm mean after `passes` passes, in which `reach` cools."""
    target = objective.padded
    row_scale = floats(((1 - _FIRST_SHARE) / len(objective.target.schedule.ends)) ** 0.5)
    swarms = np.repeat(starts[:, :, None], _particle_filter(target).particles, axis=2)
    trace = []
    for number, cooling in enumerate(np.geomspace(1, _COOLED, passes)):
        inputs = (
            floats(swarms),
            floats(cooling * reach * np.ones(starts.shape[1])),
            objective.seeds(len(starts)),
        )
        swarms, values = objective.journal.recall(
            inputs, lambda inputs=inputs: _filter_all(target, objective.key, row_scale, *inputs)
        )
        trace.append(values)
        if progress:
            progress((number + 1) / passes)
    return Ascent(swarms.mean(axis=2, dtype=float), np.array(trace, dtype=float))
