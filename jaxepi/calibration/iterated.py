"""Iterated filtering (IF2: Ionides, Nguyen, Atchadé, Stoev and King, 2015), as a warm-up.

Each particle carries its own parameters, which take a cooling random walk and are selected along
with its state. It needs no gradient, so it climbs where gradients mislead: far from the data, and
under demographic noise near zero, whose square root gives them an infinite variance.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..models.flows import State
from ..models.sde import SDE
from ..numerics.arrays import Scalar, floats
from ..numerics.loops import Progress
from ..simulation.brownian import Brownian
from ..simulation.devices import map_over_devices
from ..simulation.resampling import resample
from ..simulation.stepper import Stepper
from .objective import IMPOSSIBLE_ROW, Objective, Target
from .optimisation import Ascent
from .particle import ParticleFilter, log_weight, survivors
from .schedule import restart_totals

Swarm = Float[Array, "unknowns particles"]


def _filter_once(
    target: Target, swarm: Swarm, reach: Array, key: PRNGKeyArray
) -> tuple[Swarm, Scalar]:
    """One pass, over which each parameter wanders by about its `reach`."""
    method, schedule = target.likelihood, target.schedule
    assert isinstance(method, ParticleFilter)
    # Equilibria and delay filters are too dear to find for each particle, so they follow the mean.
    dynamics = schedule.dynamics(target.setup(swarm.mean(axis=1)))
    stepper = Stepper.of(SDE.of(dynamics), method.solver, method.negative)
    noise_key, walk_key, resampling_key = jax.random.split(key, 3)
    brownian, walk = Brownian(noise_key, stepper.sde.noise_size), Brownian(walk_key, len(swarm))
    lanes, rows = jnp.arange(method.particles, dtype=jnp.int32), len(schedule.ends)

    def wander(swarm: Swarm, number: Array, share: float) -> Swarm:
        return swarm + share**0.5 * reach[:, None] * walk.unpack(walk.draw(lanes, number))

    def personal(z: Array) -> Stepper:
        return eqx.tree_at(lambda each: each.sde.dynamics.model, stepper, target.setup(z).model)

    def weigh(z: Array, y: State, t: Scalar, row: Array) -> Scalar:
        return log_weight(dynamics, target.setup(z).observations, y, t, row)

    def assimilate(carry: tuple[State, Swarm], inputs: Any) -> tuple[Any, Scalar]:
        interval, t, row, uniform, number = inputs
        y, swarm = restart_totals(dynamics, carry[0]), wander(carry[1], number, 0.75 / rows)
        y = stepper.read(stepper.cross(interval, brownian, lanes, y, varied=(swarm, personal))[0])
        weights, lost = survivors(jax.vmap(weigh, (-1, -1, None, None))(swarm, y, t, row))
        chosen, _, growth = resample((y, swarm), weights, uniform)
        return chosen, jnp.where(lost, IMPOSSIBLE_ROW, growth)

    # A larger first step lets the initial state, which later steps cannot change, be selected too.
    swarm = wander(swarm, jnp.int32(rows), 0.25)
    y = jax.vmap(lambda z: schedule.dynamics(target.setup(z)).start(), -1, -1)(swarm)
    uniforms, numbers = (
        jax.random.uniform(resampling_key, (rows,)),
        jnp.arange(rows, dtype=jnp.int32),
    )
    inputs = schedule.grid, schedule.ends, schedule.values, uniforms, numbers
    (_, swarm), conditional = jax.lax.scan(assimilate, (y, swarm), inputs)
    return swarm, conditional.sum()


@eqx.filter_jit
def _filter_all(target: Target, key: PRNGKeyArray, swarms: Array, reach: Array, seeds: Any) -> Any:
    def one(shared: Any, item: Any) -> Any:
        return _filter_once(shared[0], item[0], shared[1], jax.random.fold_in(shared[2], item[1]))

    return map_over_devices(one, (target, reach, key), (swarms, seeds))


def iterate_filters(
    objective: Objective,
    starts: np.ndarray,
    passes: int,
    reach: Any,
    progress: Progress | None = None,
) -> Ascent:
    """Each start's swarm mean after `passes` passes, in which `reach` cools to a twelfth."""
    target, trace = objective.target, []
    assert isinstance(target.likelihood, ParticleFilter)
    swarms = np.repeat(starts[:, :, None], target.likelihood.particles, axis=2)
    for number, cooling in enumerate(np.geomspace(1, 1 / 12, passes)):
        inputs = (
            floats(swarms),
            floats(cooling * reach * np.ones(starts.shape[1])),
            objective.seeds(len(starts)),
        )
        swarms, values = objective.journal.recall(
            inputs, lambda inputs=inputs: _filter_all(target, objective.key, *inputs)
        )
        trace.append(values)
        if progress:
            progress((number + 1) / passes)
    return Ascent(swarms.mean(axis=2, dtype=float), np.array(trace, dtype=float))
