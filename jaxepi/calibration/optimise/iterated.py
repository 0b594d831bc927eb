"""Iterated filtering (IF2: Ionides, Nguyen, Atchadé, Stoev and King, 2015), as a warm-up.

Each particle carries its own parameters, which take a cooling random walk and are selected along
with its state. It needs no gradient, so it climbs where gradients mislead: far from the data, and
under demographic noise near zero, whose square root gives them an infinite variance.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi.calibration.data.rows import Observations
from jaxepi.calibration.filters.particle_loop import OwnValues, Swarm, filter_particles
from jaxepi.models.flows import State
from jaxepi.models.stages import in_stages
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit
from jaxepi.runtime.devices import devices, spread
from jaxepi.simulation.counts.base import AbstractCounts
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.random.brownian import Brownian
from jaxepi.simulation.random.draws import Draws

from .ascent import Ascent
from .batches import Stack
from .objective import Objective
from .target import Target, possible_total

_FIRST_SHARE = 0.25
"""This share of a pass's random walk comes at its start, so the initial state is selected too."""
_COOLED = 1 / 12
"""What is left of the reach in the last pass."""


def _filter_once(
    target: Target, swarm: Swarm, reach: Array, row_scale: Scalar, key: PRNGKeyArray
) -> tuple[Swarm, Scalar]:
    """One pass, over which each parameter wanders by about its `reach`.

    At each row it wanders by `row_scale` times that.
    """
    method = target.particle_filter
    schedule = target.schedule
    # Equilibria, delay filters, stops and the chances of switching are too dear to find for each
    # particle, so they follow the mean.
    central = target.setup(swarm.mean(axis=1))
    process = method.process(schedule.dynamics(central))
    blocks = method.blocks_of(central, schedule)
    owner = blocks.of_values(target.problem, target.space.selection)
    noise_key, walk_key, resampling_key = jax.random.split(key, 3)
    draws = Draws(noise_key, process.sde)
    walk = Brownian(walk_key, len(swarm))
    lanes = jnp.arange(method.particles, dtype=jnp.int32)

    def wander(swarm: Swarm, number: Array, scale: Scalar | float) -> Swarm:
        return swarm + scale * reach[:, None] * walk.of_paths(lanes, number)

    def model(z: Array) -> tuple[Process, Observations]:
        setup = target.setup(z)
        own = eqx.tree_at(lambda each: each.sde.dynamics.model, process, in_stages(setup.model))
        return own, setup.observations

    def start(z: Array, normals: Array) -> State:
        own = schedule.dynamics(target.setup(z))
        if isinstance(process.scheme, AbstractCounts):
            own = own.with_component("", process.scheme.counts)
        return eqx.tree_at(lambda each: each.sde.dynamics, process, own).start(normals)

    swarm = wander(swarm, jnp.int32(schedule.length), _FIRST_SHARE**0.5)
    uniforms = jax.random.uniform(resampling_key, schedule.ends.shape)
    run, (_, selected), _ = filter_particles(
        process,
        observations=(),
        schedule=schedule,
        start=jax.vmap(start, -1, -1)(swarm, draws.at_start(lanes)),
        randomness=lambda row: (draws, uniforms[row]),
        blocks=blocks,
        own=OwnValues(swarm, lambda row, swarm: wander(swarm, row, row_scale), model, owner),
    )
    return jnp.asarray(selected), possible_total(run.conditional)


@jit
def _filter_all(
    stack: Stack,
    key: PRNGKeyArray,
    reach: Array,
    items: tuple[np.ndarray, Array, Array, np.ndarray],
) -> tuple[Array, Array]:
    """`items` has the places in the stack, and for each a swarm, its `row_scale` and a seed."""

    def on_device(shared: tuple[Stack, Array, PRNGKeyArray], part: PyTree) -> tuple[Array, Array]:
        stack, reach, key = shared

        def one(target: Target, swarm: Swarm, scale: Scalar, seed: Array) -> tuple[Swarm, Scalar]:
            return _filter_once(target, swarm, reach, scale, jax.random.fold_in(key, seed))

        return stack.each(one, *map(jnp.asarray, part))

    return spread(on_device, (stack, reach, key), items)


def iterate_filters(
    objective: Objective,
    starts: np.ndarray,
    passes: int,
    reach: float | np.ndarray,
    progress: Progress | None = None,
    between: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Ascent:
    """Each start's swarm mean after `passes` passes, in which `reach` cools.

    Args:
        between: takes the swarms after a pass, with their log-likelihoods, and moves them.
    """
    members = objective.members_of(len(starts))
    rows = np.array([len(objective.targets[each].schedule.ends) for each in members])
    row_scales = np.sqrt((1 - _FIRST_SHARE) / rows)
    in_turn = len(objective.targets) > 1 and not is_accelerated()
    size = len(devices()) * (1 if in_turn else -(-len(starts) // len(devices())))

    def one_pass(swarms: Array, reach: Array, seeds: np.ndarray) -> tuple[Array, Array]:
        def call(stack: Stack, places: np.ndarray, items: np.ndarray) -> tuple[Array, Array]:
            own = floats(np.asarray(swarms)[items]), floats(row_scales[items]), seeds[items]
            return _filter_all(stack, objective.key, reach, (places, *own))

        return objective.batches.map(call, members, size)

    swarms = np.repeat(starts[:, :, None], objective.target.particle_filter.particles, axis=2)
    trace = []
    for number, cooling in enumerate(np.geomspace(1, _COOLED, passes)):
        inputs = (
            floats(swarms),
            floats(cooling * reach * np.ones(starts.shape[1])),
            objective.seeds(len(starts)),
        )
        swarms, values = objective.recall(inputs, functools.partial(one_pass, *inputs))
        swarms = between(swarms, values) if between else swarms
        trace.append(values)
        if progress:
            progress((number + 1) / passes)
    return Ascent(swarms.mean(axis=2, dtype=float), np.array(trace, dtype=float))
