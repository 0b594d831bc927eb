"""What would be observed over time under a plan, and how many would be infected."""

import dataclasses
import warnings
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.rows import Row, restart_paths, snapshots
from jaxepi.calibration.data.schedule import Schedule, columns_of, is_incidence
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.delays import at_fixed_steps
from jaxepi.models.components.policy import Policy
from jaxepi.models.flows import State
from jaxepi.models.problem import Setup
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.simulation.engine.grid import Grid, grid_through
from jaxepi.simulation.engine.paths import advance_paths, start_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.random.draws import Draws
from jaxepi.simulation.schemes.choice import scheme_for

from .futures import Futures, method_for, part_of, rows_until
from .runs import Cases, Runs, in_chunks, key_of, over_cases

INFECTED = "infected"
_PATHS = 2048
"""Over all the draws. The ends of a 95% band then lie within about 0.06 of an sd."""
_TIMES = 200
_BLOCKS = 8


@dataclass(frozen=True)
class Course:
    """One series over time. Each of its arrays has one value for each time.

    It is an expected value along each path, so it leaves out the noise of observing.

    Attributes:
        mean: over the draws and the paths.
        standard_error: of that mean, from sampling them.
        low, high: the ends of the band that holds 95% of the paths at each time.
        period: for a count of what passes through a flow, the usual time that one value covers.
    """

    mean: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    period: float | None


class _Walk(NamedTuple):
    """`runs`, with the intervals at whose ends they are looked at."""

    runs: Runs
    schedule: Schedule


def courses_of(futures: Futures, key: PRNGKeyArray) -> tuple[np.ndarray, dict[str, Course]]:
    """Some times, and at them each observed column, the infected, and each policy.

    After a fit, those are the times of the rows of its data and of the rows that would follow.
    """
    runs, cases, fitted = futures
    count = len(cases.points)
    runs = dataclasses.replace(runs, paths=-(-_PATHS // count) if runs.random else 1)
    schedule, skipped = _rows(futures)
    if not (schedule.rows.values.size or _others(runs, [])):
        return np.zeros(0), {}
    seeded = cases._replace(seeds=np.arange(count))
    values = in_chunks(_walk, _Walk(runs, schedule), seeded, key, None, None)
    times = float(schedule.origin) + np.asarray(schedule.ends, dtype=float)
    shown = slice(skipped, np.searchsorted(times, runs.times[-1] + 1e-6 * np.ptp(runs.times)))
    times = times[shown]
    by_case = values[:, shown].transpose(3, 0, 2, 1)
    by_series = by_case.reshape(len(by_case), count * runs.paths, len(times))
    found = {}
    if fitted is not None and schedule.rows.values.size:
        found = _observed(runs.problem.setup(), fitted.data, times, by_series)
    others = zip(_others(runs, list(found)), by_series[len(found) :], strict=True)
    return times, found | {name: _summed_up(each) for name, each in others}


def _observed(setup: Setup, data: Data, times: np.ndarray, values: np.ndarray) -> dict[str, Course]:
    """The columns of the `data`, which are the first of the `values`."""
    rows = data.extended(times[times > data.times[-1] + 1e-6 * np.ptp(data.times)])
    columns = columns_of(setup.observations, data)
    found = {}
    for at, (name, counts) in enumerate(zip(columns, is_incidence(setup, data), strict=True)):
        # A value that accumulates, or has times of its own, has no meaning where none is due.
        is_sparse = setup.observations[at].gaps == "accumulate" or bool(data.own_times)
        due = rows.due[name] | (not is_sparse)
        gaps = np.diff(rows.times[due], prepend=data.start)
        period = float(np.median(gaps)) if counts else None
        is_shown = np.interp(times, rows.times, due) > 0.5
        found[name] = _summed_up(np.where(is_shown, values[at], np.nan), period)
    return found


def _rows(futures: Futures) -> tuple[Schedule, int]:
    """The intervals to step through, and how many of the first have no row of their own."""
    runs, _, fitted = futures
    origin = runs.resume.origin if runs.resume else runs.times[0]
    if fitted is not None:
        schedule, seen = rows_until(runs, fitted)
        if runs.resume is None:
            return schedule, schedule.lead
        if seen < len(schedule.ends):
            return part_of(schedule, slice(seen, None)), 0
    step = method_for(runs, None).step
    span = runs.times[-1] - runs.times[0]
    every = span / _TIMES if step >= span else step * np.ceil(span / step / _TIMES)
    times = np.append(np.arange(runs.times[0], runs.times[-1] - every / 2, every), runs.times[-1])
    plain = Schedule(
        origin=floats(origin),
        grid=grid_through(np.append(times[0], times), step, origin),
        ends=floats(times - origin),
        rows=Row(values=floats(np.zeros((len(times), 0)))),
        lead=0,
        totals=(),
        longest_step=step,
        reports=(),
    )
    if runs.resume is not None:
        return dataclasses.replace(plain, resolution=runs.resume.resolution), 0
    return at_fixed_steps(runs.problem.setup(), plain, smooth=False), 0


def _others(runs: Runs, columns: list[str]) -> list[str]:
    model = runs.problem.setup().model
    policies = [name for name, x in (model.components or {}).items() if isinstance(x, Policy)]
    infected = f"all {INFECTED}" if INFECTED in columns else INFECTED
    return [infected] * bool(model.infected) + sorted(policies)


@jit_loop
def _walk(walk: _Walk, cases: Cases, key: PRNGKeyArray) -> Array:
    """The series, as cases × times × paths × series."""

    def one(shared: tuple[_Walk, PRNGKeyArray], case: Cases) -> Array:
        (runs, schedule), key = shared
        runs = runs.for_case(case)
        setup = runs.problem.setup()
        options = runs.options
        scheme = scheme_for(schedule.dynamics(setup), options["solver"], options.get("negative"))
        process = Process.of(*scheme, schedule.longest_step)
        dynamics = process.dynamics
        draws = Draws(key_of(case, key), process.sde)
        numbers = jnp.arange(runs.paths, dtype=jnp.int32)
        start = start_paths(process, draws, numbers)
        if runs.resume is not None:
            start = runs.resume.taken_up(dynamics, floats(runs.times[0]), start, numbers)

        def series(t: Scalar, row: Row, y: State) -> Array:
            seen = zip(setup.observations, snapshots(dynamics, t, y, row), strict=False)
            shown = dynamics.report(t, y)
            infected = [sum(shown[name].sum() for name in setup.model.infected)]
            policies = sorted(dynamics.named(lambda each: isinstance(each, Policy)))
            values = [observation.expected(snapshot) for observation, snapshot in seen]
            values += infected * bool(setup.model.infected)
            return floats([*values, *(shown[name].mean() for name in policies)])

        def advance(y: State, inputs: tuple[Grid, Row]) -> tuple[State, Array]:
            interval, row = inputs
            y = restart_paths(dynamics, y, row)
            y = process.kept(advance_paths(process, y, interval, draws, numbers))
            return y, jax.vmap(partial(series, interval.end, row), -1)(process.read(y))

        return jax.lax.scan(advance, start, (schedule.grid, schedule.rows))[1]

    return over_cases(one, (walk, key), cases, walk.runs.side_by_side(len(cases.points)))


def _summed_up(values: np.ndarray, period: float | None = None) -> Course:
    """From paths × times. The paths of one draw lie together, so blocks of them are independent."""
    values = np.where(np.isfinite(values), values, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        blocks = np.array_split(values, min(_BLOCKS, len(values)))
        spread = np.std([np.nanmean(each, axis=0) for each in blocks], axis=0)
        low, high = np.nanquantile(values, [0.025, 0.975], axis=0)
        error = spread / np.sqrt(max(len(blocks) - 1, 1))
        return Course(
            mean=np.nanmean(values, axis=0), standard_error=error, low=low, high=high, period=period
        )
