"""Many parameter values at once, and interventions compared on the same noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..errors import InputError, warn_accuracy
from ..models.base import AbstractModel, check_run
from ..models.dynamics import Dynamics
from ..models.flows import Initial
from ..models.parameters import AbstractProblem, Selection, as_problem
from ..numerics.arrays import Numbers, floats, is_traced, require_count
from ..numerics.journal import Journal, Store
from ..numerics.loops import Progress
from . import alarms, devices
from .ensemble import simulate
from .grid import known_times
from .memory import require_room
from .outcomes import AbstractOutcome, Outcome
from .summary import Ensemble
from .tally import Sample

_CHUNKS = 40


@runtime_checkable
class _StatesOutcomes(Protocol):
    """A problem that has outcomes of its own, as a scenario's does."""

    def outcomes(self) -> dict[str, AbstractOutcome]: ...


def grid(axes: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
    """Every combination of the values on each axis, the last varying fastest, for `sweep`."""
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
    checkpoint: Store | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Ensemble:
    """`simulate` at many points, as one batched computation, and on the same noise at each.

    Every array of the result has the points on a new first axis. It is differentiable in the
    model and in `values`.

    Args:
        values: name → one value per point. Names are as in `fit`, and a number stands for every
            entry of a vector. `grid` makes all combinations.
        options: those of `simulate`. Here `quantiles` defaults to none and `keep_outcomes` to no.
            For a scenario's `problem`, `outcomes` defaults to `problem.outcomes()`. Their
            expressions are taken at each point's values.
    """
    require_count("paths", paths)
    saved: tuple[float, ...] = tuple(known_times(times).tolist())
    problem = as_problem(model, initial)
    chosen, points = checked_points(problem, values, saved)
    options = {"quantiles": (), "keep_outcomes": False} | options
    if isinstance(problem, _StatesOutcomes) and "outcomes" not in options:
        options["outcomes"] = problem.outcomes()
    # Points with few paths each are vectorised together, until they fill a block.
    size = 8 * len(problem.setup().model.compartments)
    together = max(
        1, devices.block_size(2**30, size, size * len(saved)) * len(devices.devices()) // paths
    )
    stepwise = not is_traced((problem, points, key)) and (progress or checkpoint is not None)
    together = min(together, len(points))
    length = together * -(-len(points) // (together * (_CHUNKS if stepwise else 1)))
    context = problem, chosen, saved, paths, key, options, together
    journal = Journal(checkpoint if stepwise else None, context)
    parts = []
    # Each point's result is held twice while the parts are joined.
    shapes = eqx.filter_eval_shape(_chunk, *context, points[:length])
    values_each = sum(leaf.size for leaf in jax.tree.leaves(shapes)) / length
    require_room({"Use fewer points, or save at fewer times.": 2 * len(points) * values_each})
    for first in range(0, len(points), length):
        rows = np.minimum(np.arange(first, first + length), len(points) - 1)
        parts.append(journal.call(_chunk, context, (points[rows],)))
        if stepwise and progress:
            jax.block_until_ready(parts[-1])
            progress(min(1.0, (first + length) / len(points)))
    result = jax.tree.map(lambda *each: jnp.concatenate(each)[: len(points)], *parts)
    if is_traced(result):
        return result
    if result.alarms:
        setup = problem.setup()
        shares = {key: np.asarray(count) / paths for key, count in result.alarms.items()}
        alarms.report(Dynamics(setup.model, setup.initial, saved[0]), shares)
    if spoilt := int(np.count_nonzero(result.diverged)):
        message = f"Paths diverged at {spoilt} of {len(points)} points, and are left out there."
        warn_accuracy(message)
    return result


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


@eqx.filter_jit
def _chunk(
    problem: AbstractProblem,
    chosen: Selection,
    times: tuple[float, ...],
    paths: int,
    key: PRNGKeyArray,
    options: dict[str, Any],
    together: int,
    points: Array,
) -> Ensemble:
    def one(point: Array) -> Ensemble:
        values = chosen.put(problem.values, point)
        setup = problem.build(values)
        outcomes = options.get("outcomes") or {}
        rebound = {name: problem.rebound(each, values) for name, each in outcomes.items()}
        others = {name: option for name, option in options.items() if name != "outcomes"}
        return simulate(
            setup.model, setup.initial, times, paths=paths, key=key, outcomes=rebound, **others
        )

    return jax.lax.map(one, points, batch_size=together if together > 1 else None)


@dataclass(frozen=True)
class Comparison:
    """Each variant's outcomes, and their differences from the first variant's, path by path."""

    outcomes: dict[str, dict[str, Outcome]]
    differences: dict[str, dict[str, Outcome]]


def compare(
    variants: Mapping[str, AbstractModel | tuple[AbstractModel, Initial] | AbstractProblem],
    initial: Initial,
    times: Numbers,
    *,
    outcomes: Mapping[str, AbstractOutcome | Callable],
    **options: Any,
) -> Comparison:
    """Run each variant on the same noise, so that a difference has a far smaller error than either.

    Args:
        variants: name → a model, a model with its own initial state, or a scenario's `problem`,
            such as `problem.updated(...)`. The first is the baseline. They should have the same
            noise channels.
        initial: for the variants that have none of their own.
        times: when to save. The first is the start.
        outcomes: as for `simulate`. A scenario's expressions are taken at each problem's values.
        options: those of `simulate`, `paths`, `step` and `key` among them.
    """
    if len(variants) < 2 or not outcomes:
        raise InputError("a comparison needs a baseline, another variant, and an outcome.")
    options = options | {"quantiles": (), "keep_outcomes": True}
    found = {}
    for name, variant in variants.items():
        own = outcomes
        if isinstance(variant, AbstractProblem):
            setup = variant.setup()
            model = setup.model
            start = setup.initial
            own = {key: variant.rebound(each, variant.values) for key, each in outcomes.items()}
        else:
            model, start = variant if isinstance(variant, tuple) else (variant, initial)
        found[name] = simulate(model, start, times, outcomes=own, **options).outcomes

    def difference(new: Outcome, old: Outcome) -> Outcome:
        values = jnp.asarray(new.values) - jnp.asarray(old.values)
        sample = Sample.of_defined(jnp.moveaxis(values, 0, -1), options.get("antithetic", False))
        return Outcome(
            sample.single.mean, sample.mean_error, sample.single.sd, sample.single.count, values
        )

    baseline, *others = found
    differences = {
        name: {key: difference(found[name][key], old) for key, old in found[baseline].items()}
        for name in others
    }
    return Comparison(found, differences)
