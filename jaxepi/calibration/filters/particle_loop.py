"""The loop of a particle filter over the rows of data: step, weigh and resample.

The likelihood, iterated filtering and particle MCMC all run this one. A result that its caller
does not read is never computed, since the compiler drops it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.calibration.data.rows import (
    Observations,
    Row,
    expected,
    log_densities,
    restart_paths,
    snapshots,
)
from jaxepi.calibration.data.schedule import Schedule
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE
from jaxepi.numerics.arrays import Scalar, Tree, floats, frozen
from jaxepi.numerics.padding import scan_first
from jaxepi.simulation.engine.alarms import raised
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.paths import advance_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.engine.resampling import resample
from jaxepi.simulation.random.draws import Draws

from .blocks import Blocks, Parents
from .likelihood import Pass

_IMPOSSIBLE = -1e30
"""The log of a weight of zero. It is finite, which keeps gradients finite."""
_GOLDEN = (5**0.5 - 1) / 2

Swarm = Float[Array, "unknowns particles"]
Places = Int[Array, " particles"]


class OwnValues(NamedTuple):
    """Parameters that each particle carries, and that are resampled along with its state.

    Attributes:
        first: their values at the start.
        moved: takes a row's number and the values so far, and gives those on the way to that row.
        model: takes one particle's values, and gives its process and its observations.
        owner: the block of each value, as `Blocks.of_values` gives it.
    """

    first: Swarm
    moved: Callable[[Array, Swarm], Swarm]
    model: Callable[[Array], tuple[Process, Observations]]
    owner: np.ndarray

    def process(self, values: Array) -> Process:
        return self.model(values)[0]


def filter_particles(
    process: Process,
    observations: Observations,
    schedule: Schedule,
    start: State,
    randomness: Callable[[Array], tuple[Draws, Scalar]],
    blocks: Blocks,
    *,
    discount: float = 0.0,
    own: OwnValues | None = None,
    order: Callable[[Array], Places] | None = None,
    keep: Callable[[State, State, Parents], Tree] | None = None,
) -> tuple[Pass, tuple[State, Swarm | None], Tree | None]:
    """One pass, the particles and their `own` values at its end, and what was kept at each row.

    Args:
        start: the particles, on the last axis.
        randomness: gives the draws on the way to a row, and the uniform that resamples there.
        discount: as in `ParticleFilter`.
        order: gives the order in which particles are resampled, from their expected observations.
        keep: takes the particles before a row, those after it, and the places of their parents.
    """
    dynamics = process.dynamics
    places = jnp.arange(jax.tree.leaves(start)[0].shape[-1], dtype=jnp.int32)

    def weigh(y: State, values: Array | None, t: Scalar, row: Row) -> tuple[Array, Array]:
        """One particle's log weight in each block, and its expected observations."""
        mine, seen_by = (process, observations) if own is None else own.model(jnp.asarray(values))
        seen = snapshots(mine.dynamics, t, y, row)
        density = blocks.summed(log_densities(seen_by, row, seen))
        possible = (density > _IMPOSSIBLE) & blocks.finite(y)
        return jnp.where(possible, density, _IMPOSSIBLE), expected(seen_by, seen)

    def assimilate(
        carry: tuple[State, Swarm | None, Array], inputs: tuple[Grid, Row, Array]
    ) -> tuple[PyTree, tuple[Pass, Tree | None]]:
        y, values, carried = carry
        interval, row, number = inputs
        draws, uniform = randomness(number)
        per_path = None
        if own is not None:
            values = own.moved(number, jnp.asarray(values))
            per_path = values, own.process
        y = restart_paths(dynamics, y, row)
        y = process.kept(advance_paths(process, y, interval, draws, places, per_path))
        before = process.read(y)
        density, means = jax.vmap(weigh, (-1, -1, None, None), -1)(
            before, values, interval.end, row
        )
        # If every weight is zero they are made equal, so that later rows can still guide a fit.
        lost = (density <= _IMPOSSIBLE).all(axis=1)
        # These log weights are zero, and carry the derivative of how each particle came about.
        carried = discount * carried
        if SCORE.key in y:
            carried = carried + y[SCORE.key][0]
            y = y | {SCORE.key: jnp.zeros_like(y[SCORE.key])}
        alarms = {key: floats(each).mean() for key, each in raised(dynamics, y).items()}
        weights = jnp.where(lost[:, None], 0, density) + carried
        lined_up = places if order is None else order(means)
        # Any fixed shift leaves each block's number uniform, and keeps them from moving together.
        uniforms = (uniform + _GOLDEN * np.arange(len(blocks))) % 1
        parents, following, growth = jax.vmap(resample, (None, 0, 0))(
            lined_up, weights if order is None else weights[:, lined_up], floats(uniforms)
        )
        y = blocks.taken(y, parents)
        if own is not None:
            values = blocks.selected(jnp.asarray(values), own.owner, parents)
        by_block = jnp.where(lost, -jnp.inf, growth - carried.mean(axis=1))
        sizes = jnp.where(lost, 0, 1 / jnp.sum(jax.nn.softmax(weights) ** 2, axis=1))
        shown = jax.vmap(lambda y: dynamics.report(interval.end, y), -1, -1)(y)
        summary = Pass(
            conditional=by_block.sum(),
            mean={name: value.mean(axis=-1) for name, value in shown.items()},
            sd={name: value.std(axis=-1) for name, value in frozen(shown).items()},
            predicted=jnp.nanmean(means, axis=-1),
            effective_size=sizes.min(),
            alarms=alarms,
            by_block=by_block if len(blocks) > 1 else None,
        )
        kept = None if keep is None else keep(before, process.read(y), parents)
        return (y, values, following), (summary, kept)

    first = start, own and own.first, jnp.zeros((len(blocks), len(places)))
    inputs = schedule.grid, schedule.rows, jnp.arange(len(schedule.ends), dtype=jnp.int32)
    (last, values, _), (run, kept) = scan_first(
        schedule.used, assimilate, first, inputs, recompute=True
    )
    return run, (last, values), kept
