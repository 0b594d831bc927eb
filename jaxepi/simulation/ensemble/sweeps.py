"""Many parameter values at once."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.base import AbstractModel, check_run
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Numbers, Tree, floats, is_traced, require_count
from jaxepi.numerics.loops import Progress, stage
from jaxepi.numerics.programs.compiling import jit, shapes_of
from jaxepi.runtime import devices
from jaxepi.runtime.journal import Journal, Store, partition_of
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.counts.names import is_whole
from jaxepi.simulation.diagnostics.step_bias import ONE_IN, Review, review, warn_of_review
from jaxepi.simulation.engine.grid import known_times

from .integration import Job
from .outcomes import AbstractOutcome
from .plans import plan
from .simulate import SimulationOptions, planning, simulate
from .summary import Ensemble, warn_of_paths

_CHUNKS = 40
_SHARE_OF_PATHS = 0.9
"""The paths are this share of the work. The rest measures the bias of the step."""


def grid(axes: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
    """Every combination of the values on each axis, the last varying fastest, for `sweep`.

    Args:
        axes: name → the values on that axis.

    Returns:
        Name → one value for each combination.

    Example:
        ```python
        jaxepi.grid({"recovery": [0.1, 0.2], "waning": [0.0, 0.01, 0.02]})
        ```
    """
    values = [np.asarray(axis, dtype=float) for axis in axes.values()]
    indices = np.indices([len(axis) for axis in values]).reshape(len(values), -1)
    return {name: axis[index] for name, axis, index in zip(axes, values, indices, strict=True)}


def sweep(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    times: Numbers,
    values: Mapping[str, Numbers],
    *,
    paths: int,
    key: PRNGKeyArray,
    outcomes: Mapping[str, AbstractOutcome | Callable] | None = None,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
    **options: Unpack[SimulationOptions],
) -> Ensemble:
    """`simulate` at many points, as one batched computation, and on the same noise at each.

    Every array of the result has the points on a new first axis. It is differentiable in the
    model and in `values`.

    Args:
        model: a model, or a scenario's `problem`.
        initial: the initial state: compartment → a number, or one for each group.
        times: when to save, in the model's unit of time. The first is the start.
        values: name → one value per point. Names are as in `fit`, and a number stands for every
            entry of a vector. `grid` makes all combinations.
        paths: how many at each point.
        key: the source of its random numbers, such as `jax.random.key(0)`.
        outcomes: as for `simulate`. For a scenario's `problem` they default to its own, and
            their expressions are taken at each point's values.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of the work that is done.
        options: those of `simulate`. Here `quantiles` defaults to none and `keep_outcomes` to no.

    Returns:
        An ensemble with the points on a first axis.

    Example:
        ```python
        values = {"recovery": [0.1, 0.2]}
        outcomes = {"peak": jaxepi.PeakSize()}
        swept = jaxepi.sweep(model, initial, [0, 30], values, outcomes=outcomes, **quick)
        swept.outcomes["peak"].to_pandas().assign(**values)
        ```
    """
    require_count("paths", paths)
    saved: tuple[float, ...] = tuple(known_times(times).tolist())
    problem = as_problem(model, initial, varied=values)
    resume = options.get("resume")
    chosen, points = checked_points(problem, values, (resume.origin, *saved) if resume else saved)
    if outcomes is None and isinstance(model, AbstractProblem):
        outcomes = problem.outcomes()
    passed: dict[str, Any] = {"quantiles": (), "keep_outcomes": False, "outcomes": outcomes}
    passed |= options
    reviewed = passed.pop("step_error", True)
    # Points with few paths each are vectorised together, until they fill a block.
    together = min(_points_together(problem, len(saved), paths), len(points))
    shared = Sweep(problem, chosen, saved, paths, key, passed, together)
    if is_whole(passed.get("solver")) and not is_traced((problem, points)):
        # Whole counts check values, which the compiled sweep does not see.
        for row in {*np.argmin(points, axis=0).tolist(), *np.argmax(points, axis=0).tolist()}:
            shared.plan(points[row])
    stepwise = not is_traced((problem, points, key)) and (progress or checkpoint is not None)
    length = together * -(-len(points) // (together * (_CHUNKS if stepwise else 1)))
    store = checkpoint if stepwise else None
    # Each point's result is held twice while the parts are joined.
    shapes = shapes_of(_chunk, shared, points[:length])
    values_each = sum(leaf.size for leaf in jax.tree.leaves(shapes)) / length
    require_room({"Use fewer points, or save at fewer times.": 2 * len(points) * values_each})

    def in_chunks(
        function: Callable[..., Tree], journal: Journal, progress: Progress | None
    ) -> Tree:
        parts = []
        for first in range(0, len(points), length):
            rows = np.minimum(np.arange(first, first + length), len(points) - 1)
            parts.append(journal.call(function, (shared,), (points[rows],)))
            if stepwise and progress:
                jax.block_until_ready(parts[-1])
                progress(min(1.0, (first + length) / len(points)))
        return jax.tree.map(lambda *each: jnp.concatenate(each)[: len(points)], *parts)

    # The first point stands for all, as far as the model's structure goes.
    first_plan = functools.cache(lambda: shared.plan(points[0]))
    # A record from before a correction must not be reused.
    context = *shared, *(() if store is None else first_plan().corrections())
    share = _SHARE_OF_PATHS if reviewed else 1
    chunk = _chunk if partition_of(store).with_clipping else _chunk_without_clipping
    result = in_chunks(chunk, Journal(store, context), stage(progress, 0, share))
    found = None
    if reviewed:
        found = in_chunks(_reviews, Journal(store, ("step", *context)), stage(progress, share, 1))
    if not is_traced(result):
        process = first_plan().process
        warn_of_paths(process, result)
        _warn_of_losses(result)
        if found is not None:
            warn_of_review(process, found, result)
    return result.labels.attached_to(found.added_to(result) if found else result)


def _warn_of_losses(swept: Ensemble) -> None:
    points = len(swept.diverged)
    if spoilt := int(np.count_nonzero(swept.diverged)):
        warn_accuracy(f"Paths diverged at {spoilt} of {points} points, and are left out there.")
    for name, outcome in swept.outcomes.items():
        if outcome.censored is not None and (cut := int(np.count_nonzero(outcome.censored))):
            warn_accuracy(
                f"At {cut} of {points} points some paths last to the end, and are censored. The"
                f" mean of '{name}' is too low there. Lengthen the run."
            )


def _points_together(problem: AbstractProblem, times: int, paths: int) -> int:
    setup = problem.setup()
    if is_accelerated():
        dynamics = Dynamics(setup.model, setup.initial)
        size = dynamics.layout.size * (3 if is_traced(problem) else 1)
        columns = times * len(dynamics.reported) * dynamics.groups
    else:
        # On a CPU, batches gain nothing from being larger than they would be for eight groups.
        size = 8 * len(setup.model.compartments)
        columns = size * times
    lanes = devices.block_size(2**30, size, columns, even=True)
    return max(1, lanes * len(devices.devices()) // paths)


def checked_points(
    problem: AbstractProblem, values: Mapping[str, Numbers], times: tuple[float, ...]
) -> tuple[Selection, Array]:
    """The swept names, and a row of their `values` for each point of a run over `times`."""
    problem.require_variable(values)
    chosen = Selection(list(values), problem.values)
    arrays = [floats(v) for v in values.values()]
    if len({array.shape[:1] for array in arrays}) != 1 or not arrays[0].shape or not len(arrays[0]):
        raise InputError("a sweep needs at least one name, and equally many values for each.")
    columns = []
    for name, array, (_, positions, shape) in zip(values, arrays, chosen.parts, strict=True):
        if array.shape[1:] not in ((), shape):
            raise InputError(f"each value of {name} must be a number, or have its shape {shape}.")
        columns.append(
            jnp.broadcast_to(array.reshape(len(array), -1), (len(array), len(positions)))
        )
    points = jnp.hstack(columns)
    if not is_traced((problem, points)):
        for extreme in (points.min(axis=0), points.max(axis=0)):
            setup = problem.setup(chosen.put(problem.values, extreme))
            setup.check()
            check_run(setup.model, times[0], times[-1], goes_on=True)
    return chosen, points


class Sweep(NamedTuple):
    """What the ensembles at several points share. A point holds the `chosen` values.

    Attributes:
        options: the other keyword arguments of `simulate`.
        together: how many points are vectorised.
    """

    problem: AbstractProblem
    chosen: Selection
    times: tuple[float, ...]
    paths: int
    key: PRNGKeyArray
    options: dict[str, Any]
    together: int = 1

    def simulate(self, point: Array) -> Ensemble:
        return simulate(**self._arguments(point))

    def plan(self, point: Array) -> Job:
        return plan(**planning(self._arguments(point)))

    def _arguments(self, point: Array) -> dict[str, Any]:
        values = self.chosen.put(self.problem.values, point)
        setup = self.problem.build(values)
        given = self.options.get("outcomes") or {}
        return self.options | {
            "model": setup.model,
            "initial": setup.initial,
            "times": self.times,
            "paths": self.paths,
            "key": self.key,
            "outcomes": {name: self.problem.rebound(each, values) for name, each in given.items()},
            "step_error": False,
        }


def _over(function: Callable[[Array], Tree], points: Array, together: int) -> Tree:
    return jax.lax.map(function, points, batch_size=together if together > 1 else None)


@jit
def _chunk(shared: Sweep, points: Array) -> Ensemble:
    return _over(shared.simulate, points, shared.together)


def _chunk_without_clipping(shared: Sweep, points: Array) -> Ensemble:
    """As a checkpoint of the first release has recorded it."""
    return dataclasses.replace(_chunk(shared, points), added=None)


@jit
def _reviews(shared: Sweep, points: Array) -> Review:
    # So few paths are stepped at each point that more points fill a block.
    together = min(len(points), shared.together * ONE_IN)
    return _over(lambda point: review(shared.plan(point), shared.paths), points, together)
