"""One row of data, and what its observations make of a state."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.calibration.observations.base import AbstractObservation, Snapshot
from jaxepi.calibration.observations.censoring import log_chance
from jaxepi.models.components.report import AbstractReport
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, total_key
from jaxepi.numerics.accelerator import either
from jaxepi.numerics.arrays import Scalar

Observations = Sequence[AbstractObservation]


class Row(eqx.Module):
    """The data at the end of one interval, or of each along a first axis.

    The fields that no observation needs are `None`.

    Attributes:
        upper: as in `Data`.
        fresh: whether the observation's period begins with this interval.
        days: the share of that period on each day of the week.
        terms: for each observation, how many counts its widest interval holds. It is 0 for one
            that has no censored value.
        complete: the share of each value that is reported so far.
        columns: for each observation, the other columns of the data that it reads.
    """

    values: Float[Array, "*intervals observations"]
    upper: Float[Array, "*intervals observations"] | None = None
    fresh: Bool[Array, "*intervals observations"] | None = None
    days: Float[Array, "*intervals observations 7"] | None = None
    terms: tuple[int, ...] | None = eqx.field(default=None, static=True)
    complete: Float[Array, "*intervals observations"] | None = None
    columns: tuple[dict[str, Float[Array, "*intervals"]], ...] | None = None

    def interval(self, index: int) -> tuple[Bool[Array, ""], Scalar, Scalar] | None:
        """Whether this observation's value is censored, and its ends. `None` if it never is."""
        if self.upper is None or self.terms is None or not self.terms[index]:
            return None
        censored = ~jnp.isnan(self.upper[index])
        low = jnp.where(censored, self.values[index], 1)
        return censored, low, jnp.where(censored, self.upper[index], 2)

    def exact(self, index: int) -> Scalar:
        """This observation's value. A missing or censored one is 1, which any density takes."""
        value = jnp.nan_to_num(self.values[index], nan=1.0)
        return value if self.upper is None else jnp.where(jnp.isnan(self.upper[index]), value, 1)


def report_name(index: int, flow: str) -> str:
    """The component through which the observation at `index` sees `flow`."""
    return f"observation {index} of {flow}"


def _reports(dynamics: Dynamics) -> dict[str, AbstractReport]:
    return {
        context.name: each
        for context, each in dynamics.components()
        if isinstance(each, AbstractReport)
    }


def snapshots(dynamics: Dynamics, t: Scalar, y: State, row: Row) -> list[Snapshot]:
    """What each observation sees."""
    view = dynamics.view(t, y)
    reports = _reports(dynamics)

    def total(index: int, flow: str) -> Array:
        name = report_name(index, flow)
        return reports[name].amount(name, y) if name in reports else y[total_key(flow)]

    return [
        Snapshot(
            dynamics.origin + t,
            view,
            {flow: total(index, flow) for flow in dynamics.totals},
            days=None if row.days is None else row.days[index],
            columns=None if row.columns is None else row.columns[index],
            complete=None if row.complete is None else row.complete[index],
        )
        for index in range(len(row.values))
    ]


def restart_totals(dynamics: Dynamics, y: State, row: Row) -> State:
    """`y` as the interval that ends at `row` begins. It is linear in `y`."""
    changed = {total_key(flow): jnp.zeros_like(y[total_key(flow)]) for flow in dynamics.totals}
    reports = _reports(dynamics)
    for index in range(len(row.values)):
        fresh = jnp.array(True) if row.fresh is None else row.fresh[index]
        for name in (report_name(index, flow) for flow in dynamics.totals):
            changed |= reports[name].restarted(name, y, fresh) if name in reports else {}
    return y | changed


def restart_paths(dynamics: Dynamics, y: State, row: Row) -> State:
    """`restart_totals` for paths on the last axis."""
    return jax.vmap(lambda y: restart_totals(dynamics, y, row), -1, -1)(y)


def log_density(observations: Observations, row: Row, seen: Sequence[Snapshot]) -> Scalar:
    """The log density of one row."""
    return log_densities(observations, row, seen).sum()


def log_densities(
    observations: Observations, row: Row, seen: Sequence[Snapshot]
) -> Float[Array, " observations"]:
    """That of each value in a row. A missing one adds nothing, to it or to its gradient."""

    def of_one(index: int) -> Scalar:
        observation = observations[index]
        exact = observation.log_density(row.exact(index), seen[index])
        if (interval := row.interval(index)) is None or row.terms is None:
            return exact
        censored, low, high = interval
        terms = row.terms[index]
        return either(
            censored, lambda: log_chance(observation, low, high, seen[index], terms), lambda: exact
        )

    parts = jnp.stack([of_one(index) for index in range(len(observations))])
    return jnp.where(jnp.isnan(row.values), 0, parts)


def expected(observations: Observations, seen: Sequence[Snapshot]) -> Float[Array, " observations"]:
    return jnp.stack([each.expected(own) for each, own in zip(observations, seen, strict=True)])
