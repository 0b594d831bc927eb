"""Data laid out as the intervals that a likelihood steps through."""

from collections import defaultdict
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError, unknown
from ..models.base import check_run
from ..models.dynamics import Dynamics
from ..models.flows import State, total_key
from ..models.layout import Role
from ..models.parameters import Setup
from ..numerics.arrays import Scalar, floats
from ..simulation.grid import Grid, grid_through
from .data import Data
from .observation import AbstractObservation, Snapshot

Row = Float[Array, " observations"]


class Schedule(eqx.Module):
    """One interval for each row of data, ending at its time.

    Attributes:
        ends: counted from `origin`.
        values: a column per observation.
        lead: 1 if an extra interval comes first, up to where the first row's period begins.
        totals: the flows whose totals are observed.
        longest_step: of the grid.
    """

    origin: Scalar
    grid: Grid
    ends: Float[Array, " intervals"]
    values: Float[Array, "intervals observations"]
    lead: int = eqx.field(static=True)
    totals: tuple[str, ...] = eqx.field(static=True)
    longest_step: float = eqx.field(static=True)

    def dynamics(self, setup: Setup) -> Dynamics:
        return Dynamics(setup.model, setup.initial, self.origin, self.totals)


Observed = AbstractObservation | Sequence[AbstractObservation]
"""One observation, or one for each column."""


def as_observations(observation: Observed | None) -> tuple[AbstractObservation, ...]:
    given = tuple(observation) if isinstance(observation, Sequence) else (observation,)
    observations = tuple(each for each in given if isinstance(each, AbstractObservation))
    if not given or len(observations) < len(given):
        raise InputError("give an observation, such as jaxepi.Poisson('I'), or a list of them.")
    return observations


def columns_of(observations: Sequence[AbstractObservation], data: Data) -> list[str]:
    names = []
    for observation in observations:
        if observation.column is None and len(data.series) != 1:
            raise InputError(f"say which column an observation is of: one of {list(data.series)}.")
        name = observation.column or next(iter(data.series))
        if name not in data.series:
            raise unknown("column", name, data.series)
        if name in names:
            raise InputError(
                f"column '{name}' is observed twice, so it would count twice. Keep one."
            )
        names.append(name)
    return names


def schedule_for(setup: Setup, data: Data, step: float | None) -> Schedule:
    """Check `data` against the observations, and lay it out with steps of at most `step`."""
    columns = columns_of(setup.observations, data)
    for observation, name in zip(setup.observations, columns, strict=True):
        for row, value in zip(data.rows, data.series[name], strict=True):
            if not np.isnan(value) and (problem := observation.problem(float(value))):
                raise InputError(f"{row}, column '{name}': {value:g} {problem}.")
    values = np.column_stack([data.series[name] for name in columns])
    if np.isnan(values).all():
        raise InputError(f"every value of {', '.join(columns)} is missing. Check the rows chosen.")
    check_run(setup.model, data.start, float(data.times[-1]), goes_on=True)
    totals = _totals(setup)
    ends = np.maximum(data.times - data.start, 0)
    lead = 0
    if totals and len(ends) > 1:
        period = ends[1] - ends[0]
        if ends[0] < period * (1 - 1e-3) and not np.isnan(values[0]).all():
            raise InputError(
                f"{data.rows[0]} totals a period of {period:g}, as long as the second, which "
                "would begin before the start. Start earlier, or leave that row out."
            )
        if ends[0] > period * (1 + 1e-3):
            lead = 1
            ends = np.append(ends[0] - period, ends)
            values = np.vstack([np.full(len(columns), np.nan), values])
    grid = grid_through(np.append(0, ends), step or max(ends[-1], 1.0))
    return Schedule(
        origin=floats(data.start),
        grid=grid,
        ends=floats(ends),
        values=floats(values),
        lead=lead,
        totals=totals,
        longest_step=float(step or np.diff(ends, prepend=0).max()),
    )


def _totals(setup: Setup) -> tuple[str, ...]:
    asked: dict[str, None] = {}

    def ask(setup: Setup) -> None:
        dynamics = Dynamics(setup.model, setup.initial)
        totals = defaultdict(lambda: jnp.ones(dynamics.groups))
        view = Snapshot(floats(0), dynamics.view(0.0, dynamics.start()), totals)
        for observation in setup.observations:
            observation.log_density(floats(1), view)
        asked.update(dict.fromkeys(totals))

    eqx.filter_eval_shape(ask, setup)
    return tuple(asked)


def snapshot(dynamics: Dynamics, t: Scalar, y: State) -> Snapshot:
    totals = {name: y[total_key(name)] for name in dynamics.totals}
    return Snapshot(dynamics.origin + t, dynamics.view(t, y), totals)


def log_density(observations: Sequence[AbstractObservation], row: Row, seen: Snapshot) -> Scalar:
    """The log density of one row. A missing value adds nothing, to it or to its gradient."""
    present = ~jnp.isnan(row)
    values = jnp.nan_to_num(row, nan=1.0)
    parts = [each.log_density(values[index], seen) for index, each in enumerate(observations)]
    return jnp.where(present, jnp.stack(parts), 0).sum()


def expected(observations: Sequence[AbstractObservation], seen: Snapshot) -> Row:
    return jnp.stack([observation.expected(seen) for observation in observations])


def restart_totals(dynamics: Dynamics, y: State) -> State:
    return y | {key: jnp.zeros_like(y[key]) for key in dynamics.layout.only(Role.total).keys}
