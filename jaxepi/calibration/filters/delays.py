"""How finely a likelihood follows the delays of a model and of its reports."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.data.series import Data
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.delays.tape import Resolution
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import Setup
from jaxepi.models.structure.exits import fastest_exit
from jaxepi.numerics.arrays import Scalar, floats, frozen, is_traced
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.past import longest_window

_HEADROOM = 1.5
"""A fit may lengthen a delay by this factor before its past is stored more coarsely."""
_INSTANT = 0.002
_ROWS_IN_A_STAY = 10
"""An instant is this share of the shortest stay in a compartment, or of so many rows if less."""
_STEPS_IN_A_DELAY = 64
_FEWEST_STEPS = 32
_MOST_STEPS = 4096
"""Limits on the steps that an adaptive solve takes between two rows, to store the past."""
_MOST_IN_A_GAP = 64**3
"""The same between two rows that lie unusually far apart, if the number is not known yet."""


def at_fixed_steps(
    setup: Setup, schedule: Schedule, *, smooth: bool, most: int | None = None
) -> Schedule:
    """`schedule`, with the past stored at its own steps, in rings of at `most` so many nodes."""
    reach = longest_window(_kernels(setup))
    if reach is None:
        return schedule
    groups = Dynamics(setup.model, setup.initial).groups
    limit = {} if most is None else {"most": most}
    step = schedule.grid.longest_step
    resolution = Resolution.of(step, _HEADROOM * reach, groups, smooth=smooth, **limit)
    return dataclasses.replace(schedule, resolution=resolution)


def for_adaptive(setup: Setup, schedule: Schedule, data: Data) -> Schedule:
    """`schedule`, with steps at which to store the past, and a limit on the speed of filters."""
    kernels = _kernels(setup)
    if not kernels:
        return schedule
    spans = np.diff(data.times, prepend=data.start)
    row = float(np.median(spans[spans > 0])) if (spans > 0).any() else 1.0
    exits = fastest_exit(frozen(Dynamics(setup.model, setup.initial, schedule.origin)))
    instant = _INSTANT / jnp.fmax(exits, 1 / (_ROWS_IN_A_STAY * row))
    schedule = dataclasses.replace(schedule, instant=instant)
    lengths = [x for each in kernels if (x := longest_window([each])) is not None]
    if not lengths:
        return schedule
    wanted = jnp.maximum(frozen(jnp.stack(lengths).min()) / _STEPS_IN_A_DELAY, instant)
    # With a power of two, the steps land on the halves and quarters of a row.
    parts = jnp.clip(2 ** jnp.ceil(jnp.log2(row / wanted)), _FEWEST_STEPS, _MOST_STEPS)
    cut = dataclasses.replace(schedule, grid=_cut(schedule.grid, row / parts))
    return at_fixed_steps(setup, cut, smooth=True)


def _cut(grid: Grid, step: Scalar) -> Grid:
    """`grid` with steps of at most `step`. Only the number of them may be traced."""
    spans = grid.end - grid.start
    count = jnp.ceil(spans / step - 1e-3).astype(jnp.int32)
    count = jnp.where(spans > 0, jnp.maximum(count, 1), 0)
    known = not is_traced(count)
    most = max(int(count.max()), 1) if known else _MOST_IN_A_GAP
    count = jnp.minimum(count, most)
    return dataclasses.replace(
        grid,
        step=jnp.where(count > 0, spans / floats(jnp.maximum(count, 1)), step),
        count=count,
        most=most,
        even=known and bool((np.asarray(count) == most).all()),
    )


def _kernels(setup: Setup) -> list[AbstractKernel]:
    reported = [each.delay for each in setup.observations if each.delay is not None]
    return [*setup.model.kernels().values(), *reported]
