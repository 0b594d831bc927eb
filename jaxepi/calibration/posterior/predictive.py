"""New data and pointwise likelihoods for each of some values: a posterior's draws, or a prior's."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.calibration.data.rows import Row, expected, log_densities, snapshots
from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.filters.likelihood import (
    AbstractLikelihood,
    padded_for,
    placed_for,
    with_padded_covariates,
)
from jaxepi.calibration.forecast.forecasting import own_method
from jaxepi.calibration.forecast.sampling import new_values
from jaxepi.calibration.result import Fitted
from jaxepi.models.flows import State
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Scalar, as_array, floats, host_generator
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.devices import devices, map_over_devices

_EACH_DEVICE = 50
"""The draws that a device takes between two reports of progress."""


class Predictive(NamedTuple):
    """What each draw makes of the data.

    Attributes:
        log_likelihood: of each value. A filter has only each row's, given the rows before, and so
            has one column.
        values: new observations. Under a filter, each is given the rows before it.
    """

    log_likelihood: Float[np.ndarray, "draws rows some"]
    values: Float[np.ndarray, "draws rows columns"]


def predictive(
    fitted: Fitted, key: PRNGKeyArray, *, unseen: bool = False, progress: Progress | None = None
) -> Predictive:
    """A pass for each of the `draws` of `fitted`. With `unseen`, it sees none of the data."""
    setup = fitted.problem.setup()
    method = own_method(fitted) if unseen else fitted.likelihood
    schedule = method.schedule(setup, fitted.data)
    if not method.uses_noise:
        method = method.suited(setup, schedule, 0)
    if unseen:
        blank = floats(np.full(schedule.rows.values.shape, np.nan))
        rows = dataclasses.replace(schedule.rows, values=blank, upper=None, terms=None)
        schedule = dataclasses.replace(schedule, rows=rows)
    problem = with_padded_covariates(fitted.problem)
    shared = _Shared(problem, fitted.selection, method, padded_for(method, schedule), key)
    count = len(fitted.draws)
    chunks = []
    with placed_for(method, setup, schedule):
        size = _EACH_DEVICE * len(devices())
        for first in range(0, count, size):
            numbers = np.arange(first, first + size)
            points = floats(fitted.draws[numbers % count])
            chunks.append(jax.device_get(_passes(shared, points, as_array(numbers))))
            if progress:
                progress(min(1.0, (first + size) / count))
    real = slice(schedule.lead, len(schedule.ends))
    densities, laws = jax.tree.map(lambda *parts: np.concatenate(parts)[:count, real], *chunks)
    generator = host_generator(key)
    pairs = zip(setup.observations, laws, strict=True)
    return Predictive(densities, np.stack([new_values(*x, generator) for x in pairs], axis=-1))


class _Shared(NamedTuple):
    problem: AbstractProblem
    selection: Selection
    method: AbstractLikelihood
    schedule: Schedule
    key: PRNGKeyArray


_Laws = list[Array]
"""For each observation, its mean and its spreads on a last axis."""


@jit_loop
def _passes(shared: _Shared, points: Array, numbers: Array) -> tuple[Array, _Laws]:
    def one(shared: _Shared, item: tuple[Array, Array]) -> tuple[Array, _Laws]:
        problem, selection, method, schedule, key = shared
        setup = problem.build(selection.put(problem.values, item[0]))
        dynamics = schedule.dynamics(setup)
        samples = method.sample_states(setup, schedule, jax.random.fold_in(key, item[1]), 1)

        def at_row(t: Scalar, row: Row, y: State) -> tuple[Array, _Laws]:
            seen = snapshots(dynamics, t, jax.tree.map(lambda x: x[0], y), row)
            means = expected(setup.observations, seen)
            laws = [
                jnp.append(means[at], x.spread(seen[at])) for at, x in enumerate(setup.observations)
            ]
            return log_densities(setup.observations, row, seen), laws

        densities, laws = jax.vmap(at_row)(schedule.ends, schedule.rows, samples.predicted)
        return samples.run.conditional[:, None] if method.uses_noise else densities, laws

    return map_over_devices(one, shared, (points, numbers))
