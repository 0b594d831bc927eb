"""What plans are tried on: a fit's draws, each from the start or from its filtered state."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.filters.kalman import KalmanFilter
from jaxepi.calibration.filters.likelihood import AbstractLikelihood
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.forecast.forecasting import future_times
from jaxepi.calibration.result import Fitted
from jaxepi.errors import ComputationError, InputError, warn_accuracy
from jaxepi.models.flows import State
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Numbers, floats, require_count
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.padding import take
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.devices import map_over_devices
from jaxepi.runtime.journal import Store
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.counts.names import is_whole
from jaxepi.simulation.engine.grid import known_times
from jaxepi.simulation.engine.underway import Underway

from .runs import Cases, Outcomes, Runs, in_chunks, key_of
from .variants import changed

_PARTICLES = 1000
"""For a random model whose fit had no particles."""
_STATES = 16_384
"""About so many filtered states are kept, over all the draws."""
_FILTER = 2**31 + 1
"""It is folded into the key, so that the filter's noise is not that of the future."""


class Futures(NamedTuple):
    """Ensembles at a fit's draws, or else the one ensemble at a problem's values.

    Attributes:
        cases: one for each draw. They have no seeds.
        fitted: the fit, if there is one.
    """

    runs: Runs
    cases: Cases
    fitted: Fitted | None

    @property
    def draws(self) -> int:
        """How many of the fit's draws there are. It is 0 if its uncertainty is left out."""
        return len(self.cases.points) if self.runs.chosen.names else 0

    def under(self, changes: Mapping[str, Numbers]) -> "Futures":
        """These futures under a plan. What it sets stays so, even if it was estimated."""
        runs = self.runs
        problem = changed(runs.problem, changes)
        fixed = Selection(list(changes), problem.values)
        blank = {name: floats(np.zeros(x.shape)) for name, x in problem.values.items()}
        held = runs.chosen.known(fixed.put(blank, np.ones(fixed.size))) > 0
        points = np.where(held, runs.chosen.known(problem.values), self.cases.points)
        return self._replace(
            runs=dataclasses.replace(runs, problem=problem),
            cases=self.cases._replace(points=points),
        )

    def uncertainties(self) -> list[str]:
        """What differs among their paths."""
        present = {
            "parameters": self.draws > 0,
            "state": self.runs.random and self.runs.resume is not None,
            "noise": self.runs.random,
        }
        return [name for name, is_there in present.items() if is_there]


def futures_of(
    problem: AbstractProblem,
    fitted: Fitted | None,
    times: Numbers,
    outcomes: Outcomes,
    *,
    draws: int | None,
    paths: int,
    key: PRNGKeyArray,
    options: Mapping[str, Any],
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Futures:
    """The futures over these `times`, with `paths` at each of up to so many `draws`.

    After a fit, the first time is its start or its last row.
    """
    times = known_times(times)
    chosen, points = Selection([], problem.values), np.zeros((1, 0))
    if draws is not None:
        require_count("draws", draws)
    if fitted is not None and fitted.selection.names and draws:
        # A posterior's draws are in the order of its chains, so they are taken evenly.
        rows = np.unique(np.linspace(0, len(fitted.draws) - 1, draws).round().astype(int))
        chosen, points = fitted.selection, np.asarray(fitted.draws[rows])
    if fitted is None or not _begins_at_last_row(fitted, times):
        runs = Runs.of(problem, chosen, times, outcomes, paths, options)
        return Futures(runs, Cases(points), fitted)
    runs = Runs.of(problem, chosen, np.append(fitted.data.start, times), outcomes, paths, options)
    return _from_last_row(Futures(runs, Cases(points), fitted), key, checkpoint, progress)


def _begins_at_last_row(fitted: Fitted, times: np.ndarray) -> bool:
    start, last = float(fitted.data.start), float(fitted.data.times[-1])
    at_start, at_last = np.abs(times[0] - [start, last]) <= 1e-6 * (times[-1] - start)
    if not (at_start or at_last):
        raise InputError(
            f"the times begin at {times[0]:g}. Begin them at the start of the fit, {start:g}, or at"
            f" its last row, {last:g}, to go on from the filtered state."
        )
    return not at_start


def method_for(runs: Runs, fitted: Fitted | None) -> KalmanFilter | ParticleFilter:
    """The filter that takes the same steps as these `runs`. Without noise, it just solves."""
    own = fitted and fitted.likelihood
    solver, negative = runs.options["solver"], runs.options.get("negative")
    origin = runs.resume.origin if runs.resume else runs.times[0]
    step = float(runs.options.get("step") or runs.times[-1] - origin)
    if runs.random and isinstance(own, KalmanFilter) and not is_whole(solver):
        return KalmanFilter(step, negative=negative)
    return ParticleFilter(
        getattr(own, "particles", _PARTICLES) if runs.random else 2,
        step,
        solver=solver,
        negative=negative,
        blocks=getattr(own, "blocks", None),
    )


def rows_until(runs: Runs, fitted: Fitted) -> tuple[Schedule, int]:
    """The rows of the data and those that would follow, and how many intervals the data span."""
    data = fitted.data
    try:
        later = future_times(data, runs.times[-1] - data.times[-1])
    except InputError:
        # The run ends before another row is due.
        later = np.zeros(0)
    schedule = method_for(runs, fitted).schedule(runs.problem.setup(), data.extended(later))
    if runs.resume is not None:
        schedule = dataclasses.replace(schedule, resolution=runs.resume.resolution)
    return schedule, schedule.lead + len(data.times)


def part_of(schedule: Schedule, intervals: slice) -> Schedule:
    grid, ends, rows = take((schedule.grid, schedule.ends, schedule.rows), intervals)
    return dataclasses.replace(schedule, grid=grid, ends=ends, rows=rows)


class _Filtering(NamedTuple):
    runs: Runs
    method: AbstractLikelihood
    schedule: Schedule
    samples: int


def _from_last_row(
    futures: Futures, key: PRNGKeyArray, checkpoint: Store | None, progress: Progress | None
) -> Futures:
    """`futures`, whose times begin with the fit's start and its last row, from that row on."""
    runs, cases, fitted = futures
    assert fitted is not None
    count = len(cases.points)
    method = method_for(runs, fitted)
    schedule, seen = rows_until(runs, fitted)
    samples = min(max(_STATES // count, 1), getattr(method, "particles", _STATES))
    samples = samples if runs.random else 1
    size = schedule.dynamics(runs.problem.setup()).layout.size
    require_room({"Use fewer draws.": 3 * count * samples * size})
    shared = _Filtering(runs, method, part_of(schedule, slice(seen)), samples)
    seeded = cases._replace(seeds=np.arange(count))
    own_key = jax.random.fold_in(key, _FILTER)
    totals, states = in_chunks(_last_states, shared, seeded, own_key, checkpoint, progress)
    possible = np.isfinite(totals)
    if not possible.any():
        raise ComputationError(
            "at none of the fitted values could the filter follow the data to the last row. Use"
            " more particles, or begin at the start."
        )
    if not possible.all():
        warn_accuracy(
            f"At {np.sum(~possible)} of {count} draws the filter could not follow the data, and"
            " they are left out. Use more particles."
        )
    cases = cases._replace(states=states).at(np.flatnonzero(possible))
    first = jax.tree.map(floats, cases.at(np.array(0)).states)
    resume = Underway(first, runs.times[0], schedule.resolution)
    return Futures(dataclasses.replace(runs, times=runs.times[1:], resume=resume), cases, fitted)


@jit_loop
def _last_states(shared: _Filtering, cases: Cases, key: PRNGKeyArray) -> tuple[Array, State]:
    def one(both: tuple[_Filtering, PRNGKeyArray], case: Cases) -> tuple[Array, State]:
        (runs, method, schedule, samples), key = both
        setup = runs.for_case(case).problem.setup()
        filter_key, order_key = jax.random.split(key_of(case, key))
        run, states = method.last_states(setup, schedule, filter_key, samples)
        # A filter leaves relatives side by side, and few paths would take only some of them.
        order = jax.random.permutation(order_key, samples)
        return run.conditional.sum(), {name: x[..., order] for name, x in states.items()}

    return map_over_devices(one, (shared, key), cases)
