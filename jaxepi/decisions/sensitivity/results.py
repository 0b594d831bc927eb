"""R0, a threshold or outcomes at every point of a design, each as one batch."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.decisions.runs import Cases, Runs, all_ends, in_chunks, key_of
from jaxepi.errors import InputWarning
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.selection import Selection
from jaxepi.models.status import Status, reason_for
from jaxepi.models.structure.periodicity import period_of, with_period
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.batches import in_batches
from jaxepi.runtime.journal import Store
from jaxepi.simulation.ensemble.simulate import simulate
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.threshold import check_criterion, noise_threshold
from jaxepi.stability.explore.margin_function import rough

from .indices import Points

_PATHS_FOR_THE_STEP = 256


class Design(NamedTuple):
    """The `points` at which the `chosen` values of a problem are tried."""

    problem: AbstractProblem
    chosen: Selection
    points: Points

    def rows(self) -> Float[np.ndarray, "points entries"]:
        """The points in one list, with a number for each entry of a vector."""
        sizes = [len(positions) for _, positions, _ in self.chosen.parts]
        return np.repeat(self.points.reshape(-1, len(sizes)), sizes, axis=1)

    def shaped(self, by_row: np.ndarray) -> np.ndarray:
        return by_row.reshape(*self.points.shape[:2], *by_row.shape[1:])

    def samples(self) -> np.ndarray:
        """The number of each row's sample. The points of one sample share their noise."""
        return np.repeat(np.arange(len(self.points), dtype=np.int32), self.points.shape[1])


class Values(NamedTuple):
    """A result at each point, as the last arguments of `indices_of`."""

    halves: np.ndarray
    noise: np.ndarray
    undefined: str = "It does not exist there."


def is_periodic(problem: AbstractProblem) -> bool:
    dynamics = with_period(Dynamics(*stated(problem)))
    return period_of(dynamics) is not None and dynamics.depends_on_time()


def at_r0(design: Design, progress: Progress | None) -> Values:
    values, status = in_batches(_r0, (design.problem, design.chosen), design.rows(), progress)
    return _values(design, np.array([values, values]), status)


def _r0(shared: tuple[AbstractProblem, Selection], x: Array) -> tuple[Array, Status]:
    problem, chosen = shared
    found = reproduction_number(problem.updated(chosen.put(problem.values, x)))
    return found.value, found.status


def is_simulated(problem: AbstractProblem, criterion: AbstractCriterion | None) -> bool:
    """Whether the threshold takes paths. For extinction, that depends on the model."""
    if criterion is None or criterion.exact:
        return False
    found = noise_threshold(problem, rough(criterion), key=jax.random.key(0))
    return bool(found.paths > 0) or bool(found.standard_error > 1e-6 * found.scale)


def at_threshold(
    design: Design,
    criterion: AbstractCriterion,
    key: PRNGKeyArray,
    checkpoint: Store | None,
    progress: Progress | None,
) -> Values:
    """A simulated threshold is found twice and roughly, since its error averages out."""
    problem, chosen, _ = design
    setup = problem.setup()
    check_criterion(setup.model, criterion, setup.initial)
    rows = design.rows()
    if criterion.exact:
        values, status = in_batches(_threshold, (problem, chosen, criterion, key), rows, progress)
        return _values(design, np.array([values, values]), status)
    repeats = 2 if is_simulated(problem, criterion) else 1
    seeds = 2 * design.samples() + np.arange(repeats, dtype=np.int32)[:, None]
    cases = Cases(np.tile(rows, (repeats, 1)), seeds.ravel())
    shared = problem, chosen, rough(criterion) if repeats > 1 else criterion
    values, status = in_chunks(_in_turn, shared, cases, key, checkpoint, progress)
    return _values(design, np.broadcast_to(values.reshape(repeats, -1), (2, len(rows))), status)


def _threshold(
    shared: tuple[AbstractProblem, Selection, AbstractCriterion, PRNGKeyArray], x: Array
) -> tuple[Array, Status]:
    problem, chosen, criterion, key = shared
    setup = problem.build(chosen.put(problem.values, x))
    start = floats(problem.origin)
    found = criterion.threshold(setup.model, setup.initial, key=key, start=start, progress=None)
    return found.scale, found.status


@jit_loop
def _in_turn(
    shared: tuple[AbstractProblem, Selection, AbstractCriterion], cases: Cases, key: PRNGKeyArray
) -> tuple[Array, Status]:
    """One threshold after another, since a search shares its own paths among the devices."""
    return jax.lax.map(lambda x: _threshold((*shared, key_of(x, key)), x.points), cases)


def _values(design: Design, halves: np.ndarray, status: Status) -> Values:
    """An analysis has no noise of the model's own. Its `status` says why it may have no value."""
    shaped = np.array([design.shaped(each.astype(float)) for each in halves])
    (codes,) = jax.tree.leaves(status)
    failed = codes[~np.isfinite(halves.ravel()[: len(codes)])]
    if not len(failed):
        return Values(shaped, np.zeros(shaped.shape[1:]))
    commonest = jax.tree.map(
        lambda _: np.asarray(np.bincount(failed).argmax(), codes.dtype), status
    )
    return Values(shaped, np.zeros(shaped.shape[1:]), reason_for(commonest) or "")


def of_outcomes(
    design: Design,
    runs: Runs,
    key: PRNGKeyArray,
    checkpoint: Store | None,
    progress: Progress | None,
) -> dict[str, Values]:
    rows = design.rows()
    # Those values are not the user's, so how they are read is of no interest.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        _warn_of_step(runs.for_case(Cases(floats(np.median(rows, axis=0)))), key)
    ends = all_ends(runs, Cases(rows, design.samples()), key, checkpoint, progress)
    runs.warn_of_faults(ends)
    found = {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name, by_path in ends.outcomes.items():
            paths = design.shaped(by_path.astype(float))
            parts = np.split(paths, 2, axis=-1) if runs.random else [paths, paths]
            halves = np.nanmean(parts, axis=-1)
            # Paths of different halves are independent, also where those of a pair are not.
            noise = np.nanmean((parts[0] - parts[1]) ** 2, axis=-1) / 2
            undefined = "There the paths diverged, or it had not come by the end."
            found[name] = Values(halves, np.nan_to_num(noise), undefined)
    return found


def _warn_of_step(runs: Runs, key: PRNGKeyArray) -> None:
    """One ensemble in the middle of the ranges shows whether the step is too long."""
    problem = runs.problem
    simulate(
        problem,
        None,
        runs.times,
        paths=_PATHS_FOR_THE_STEP if runs.random else 1,
        key=key,
        quantiles=(),
        outcomes={name: problem.rebound(x, problem.values) for name, x in runs.outcomes.items()},
        resume=runs.resume,
        **runs.options,
    )
