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
from jaxepi.calibration.data.schedule import Schedule, columns_of
from jaxepi.calibration.filters.delays import at_fixed_steps
from jaxepi.models.components.policy import Policy
from jaxepi.models.flows import State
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
    """

    mean: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray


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
    setup = runs.problem.setup()
    schedule, skipped = _rows(futures)
    walk = _Walk(runs, schedule)
    values = in_chunks(_walk, walk, cases._replace(seeds=np.arange(count)), key, None, None)
    times = float(schedule.origin) + np.asarray(schedule.ends, dtype=float)
    shown = (np.arange(len(times)) >= skipped) & (
        times <= runs.times[-1] + 1e-6 * np.ptp(runs.times)
    )
    columns = (
        columns_of(setup.observations, fitted.data)
        if fitted and len(schedule.rows.values.T)
        else []
    )
    found = {}
    for at, name in enumerate([*columns, *_others(runs, columns)]):
        by_path = np.moveaxis(values[..., at], 1, -1).reshape(-1, len(times))[:, shown]
        # A value that accumulates, or has times of its own, has no meaning where none is due.
        if (
            fitted
            and name in columns
            and (setup.observations[at].gaps == "accumulate" or fitted.data.own_times)
        ):
            data = fitted.data.extended(times[times > fitted.data.times[-1] + 1e-9])
            due = np.interp(times[shown], data.times, data.due[name]) > 0.5
            by_path = np.where(due, by_path, np.nan)
        found[name] = _summed_up(by_path)
    return times[shown], found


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


def _summed_up(values: np.ndarray) -> Course:
    """From paths × times. The paths of one draw lie together, so blocks of them are independent."""
    values = np.where(np.isfinite(values), values, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        blocks = np.array_split(values, min(_BLOCKS, len(values)))
        spread = np.std([np.nanmean(each, axis=0) for each in blocks], axis=0)
        low, high = np.nanquantile(values, [0.025, 0.975], axis=0)
        error = spread / np.sqrt(max(len(blocks) - 1, 1))
        return Course(mean=np.nanmean(values, axis=0), standard_error=error, low=low, high=high)
