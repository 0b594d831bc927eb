"""Data laid out as the intervals that a likelihood steps through."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.calibration.observations import reporting
from jaxepi.calibration.observations.base import AbstractObservation, Snapshot
from jaxepi.calibration.observations.censoring import terms_needed
from jaxepi.errors import InputError, located, unknown
from jaxepi.models.base import check_run
from jaxepi.models.components.report import AbstractReport, Report
from jaxepi.models.components.stored import StoredReport
from jaxepi.models.delays.kernels import AbstractKernel, AbstractWindow
from jaxepi.models.delays.tape import Resolution, Tape
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import Setup
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, as_array, floats, is_traced
from jaxepi.numerics.padding import pad_rows
from jaxepi.numerics.programs.compiling import shapes_only
from jaxepi.simulation.engine.grid import Grid, grid_through
from jaxepi.simulation.engine.past import along_paths

from .beside import columns_beside, filled_in
from .revisions import shares_by_row
from .rows import Row, report_name
from .series import Data


class Schedule(eqx.Module):
    """One interval for each row of data, ending at its time.

    Attributes:
        ends: counted from `origin`.
        lead: how many extra intervals come first, up to where the first periods begin.
        totals: the flows whose totals are observed.
        longest_step: of the grid.
        reports: each observation, by its index, that sees a flow over a period of its own or
            after a delay, with that flow and the bandwidth of the delay.
        used: how many intervals are real, if copies of the last one follow as padding.
        resolution: of the stored past. Without one, every delay is a filter.
        instant: for an adaptive solver, the shortest time scale that a filter may have.
    """

    origin: Scalar
    grid: Grid
    ends: Float[Array, " intervals"]
    rows: Row
    lead: int = eqx.field(static=True)
    totals: tuple[str, ...] = eqx.field(static=True)
    longest_step: float = eqx.field(static=True)
    reports: tuple[tuple[int, str, float], ...] = eqx.field(static=True)
    used: Int[Array, ""] | None = None
    resolution: Resolution | None = None
    instant: Scalar | None = eqx.field(default=None, metadata={"recorded_as": None})

    def padded(self, rows: int = 0) -> "Schedule":
        """This schedule in one of a few sizes, so that data of similar length share a program.

        Only a compiled function is given this form. Checkpoints are keyed by the plain one.

        Args:
            rows: the length of another schedule whose program it must share.
        """
        # JAX's older generator would draw other numbers for the real rows.
        if is_traced(self) or not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
            return self
        # A card would wait for the host at every row, to learn whether to skip it.
        if is_accelerated() and not rows:
            return self
        ends, longer = pad_rows((self.ends, self.rows), rows)
        used = as_array(np.int32(len(self.ends)))
        grid = self.grid.padded(rows)
        return dataclasses.replace(self, grid=grid, ends=ends, rows=longer, used=used)

    @property
    def length(self) -> Int[Array, ""] | int:
        """The number of intervals, without any padding."""
        return len(self.ends) if self.used is None else self.used

    def dynamics(self, setup: Setup) -> Dynamics:
        plain = Dynamics(setup.model, setup.initial, self.origin, self.totals)
        dynamics = plain = along_paths(plain, self.resolution, self.instant)
        for index, flow, bandwidth in self.reports:
            report = Report(flow)
            if (kernel := setup.observations[index].delay) is not None:
                report = self._delayed(plain, flow, kernel, bandwidth)
            dynamics = dynamics.with_component(report_name(index, flow), report)
        return dynamics

    def _delayed(
        self, dynamics: Dynamics, flow: str, kernel: AbstractKernel, bandwidth: float
    ) -> AbstractReport:
        rates = {each.name: each.rate for each in dynamics.flows(0.0, dynamics.start())}
        rate = rates.get(flow, jnp.zeros(dynamics.groups))
        if isinstance(kernel, AbstractWindow) and self.resolution is not None:
            tape = Tape.reaching(kernel.length, self.resolution)
            return StoredReport(flow=flow, kernel=kernel, tape=tape, rate=rate)
        widened = dataclasses.replace(kernel, bandwidth=bandwidth)
        return Report.delayed(flow, widened, rate, self.instant)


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
    values, upper = _checked_values(setup.observations, columns, data)
    check_run(setup.model, data.start, float(data.times[-1]), goes_on=True)
    offered = [columns_beside(name, data) for name in columns]
    flows, read = _needs(setup, tuple(tuple(each) for each in offered))
    others = [{name: own[name] for name in names} for own, names in zip(offered, read, strict=True)]
    for index, name in enumerate(columns):
        others[index], lacking = filled_in(others[index], name, data)
        values[lacking, index] = upper[lacking, index] = np.nan
    times = np.maximum(data.times - data.start, 0)
    begins = np.tile(times[:, None], len(columns))
    for index, (observation, name) in enumerate(zip(setup.observations, columns, strict=True)):
        if flows[index]:
            begins[:, index], unknown_row = reporting.periods_of(observation, name, data)
            if unknown_row is not None:
                values[unknown_row, index] = upper[unknown_row, index] = np.nan
    leading = np.unique(begins[(begins > 0) & (begins < times[0])])
    ends = np.append(leading, times)

    def with_lead(by_row: np.ndarray) -> np.ndarray:
        return np.concatenate([np.repeat(by_row[:1], len(leading), axis=0), by_row])

    fresh = with_lead(begins) >= np.append(0, ends[:-1])[:, None]
    reports = _reports(setup, columns, data, flows, fresh)
    blank = np.full((len(leading), len(columns)), np.nan)
    terms = _terms(setup.observations, columns, data)
    days = _days(setup.observations, data, begins, times)
    complete = _complete(setup.observations, columns, data)
    rows = Row(
        values=floats(np.vstack([blank, values])),
        upper=floats(np.vstack([blank, upper])) if terms else None,
        fresh=None if fresh.all() else as_array(fresh),
        days=None if days is None else floats(with_lead(days)),
        terms=terms,
        complete=None if complete is None else floats(with_lead(complete)),
        columns=tuple(jax.tree.map(lambda x: floats(with_lead(x)), others)) if any(read) else None,
    )
    return Schedule(
        origin=floats(data.start),
        grid=grid_through(np.append(0, ends), step or max(ends[-1], 1.0)),
        ends=floats(ends),
        rows=rows,
        lead=len(leading),
        totals=tuple(dict.fromkeys(flow for each in flows for flow in each)),
        longest_step=float(step or np.diff(ends, prepend=0).max()),
        reports=reports,
    )


def _checked_values(
    observations: Sequence[AbstractObservation], columns: Sequence[str], data: Data
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their upper limits, as rows × observations."""
    values = np.column_stack([data.series[name] for name in columns])
    if np.isnan(values).all():
        raise InputError(f"every value of {', '.join(columns)} is missing. Check the rows chosen.")
    upper = np.column_stack([data.upper_limits(name) for name in columns])
    for index, (observation, name) in enumerate(zip(observations, columns, strict=True)):
        for row, least, most in zip(data.rows, values[:, index], upper[:, index], strict=True):
            ends = [x for x in (least, most) if np.isfinite(x) and x != 0]
            for value in [least] if np.isnan(most) else ends:
                if not np.isnan(value) and (problem := observation.problem(float(value))):
                    raise InputError(f"{row}, column '{name}': {value:g} {problem}.")
    return values, upper


def _terms(
    observations: Sequence[AbstractObservation], columns: Sequence[str], data: Data
) -> tuple[int, ...] | None:
    terms = [0] * len(columns)
    for index, name in enumerate(columns):
        if name in data.upper and (censored := ~np.isnan(data.upper[name])).any():
            with located(f"column '{name}'"):
                ends = data.series[name][censored], data.upper[name][censored]
                terms[index] = terms_needed(observations[index], *ends)
    return tuple(terms) if any(terms) else None


def _complete(
    observations: Sequence[AbstractObservation], columns: Sequence[str], data: Data
) -> np.ndarray | None:
    if all(each.complete is None for each in observations):
        return None
    pairs = zip(observations, columns, strict=True)
    return np.column_stack([shares_by_row(each.complete, name, data) for each, name in pairs])


def _days(
    observations: Sequence[AbstractObservation], data: Data, begins: np.ndarray, ends: np.ndarray
) -> np.ndarray | None:
    if all(each.weekday is None for each in observations):
        return None
    if data.calendar is None:
        raise InputError(
            "a weekday effect needs dates. Give time.start as a date or, in Python, use "
            "Data.from_table(table, start=date)."
        )
    shares = [data.calendar.day_shares(data.start + each, data.start + ends) for each in begins.T]
    return np.stack(shares, axis=1)


def _reports(
    setup: Setup,
    columns: Sequence[str],
    data: Data,
    flows: Sequence[tuple[str, ...]],
    fresh: np.ndarray,
) -> tuple[tuple[int, str, float], ...]:
    reports = []
    for index, (observation, name) in enumerate(zip(setup.observations, columns, strict=True)):
        kernel = observation.delay
        if not flows[index] and (kernel is not None or observation.gaps == "accumulate"):
            key = "gaps" if kernel is None else "delay"
            raise InputError(
                f"the {key} of column '{name}' acts on the total of a flow, and its mean has none."
                f" Observe a flow's total, or remove {key}."
            )
        if kernel is not None or not fresh[:, index].all():
            bandwidth = 0.0 if kernel is None else reporting.bandwidth_for(kernel, data)
            reports += [(index, flow, bandwidth) for flow in flows[index]]
    return tuple(reports)


def is_incidence(setup: Setup, data: Data) -> list[bool]:
    """For each observation, whether it counts what has passed through a flow."""
    offered = [tuple(columns_beside(name, data)) for name in columns_of(setup.observations, data)]
    return list(map(bool, _needs(setup, tuple(offered))[0]))


_Names = list[tuple[str, ...]]


class _Watched(dict[str, Array]):
    """Columns that remember which of them were `read`."""

    read: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Array:
        self.read = tuple(dict.fromkeys([*self.read, name]))
        return super().__getitem__(name)


@shapes_only
def _needs(setup: Setup, offered: tuple[tuple[str, ...], ...]) -> tuple[_Names, _Names]:
    """For each observation, the flows whose totals it asks for, and the columns that it reads."""
    flows = []
    read = []
    dynamics = Dynamics(setup.model, setup.initial)
    view = dynamics.view(0.0, dynamics.start())
    for observation, names in zip(setup.observations, offered, strict=True):
        totals = defaultdict(lambda: jnp.ones(dynamics.groups))
        columns = _Watched(dict.fromkeys(names, floats(1)))
        observation.log_density(floats(1), Snapshot(floats(0), view, totals, columns=columns))
        flows.append(tuple(totals))
        read.append(columns.read)
    return flows, read
