"""The gradients of an ensemble's outcomes, with their sampling errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Numbers, floats, require_count
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit
from jaxepi.presenting import Described
from jaxepi.simulation.engine import alarms
from jaxepi.simulation.engine.grid import known_times

from .outcomes import AbstractOutcome
from .simulate import SimulationOptions
from .sweeps import Sweep

_BATCHES = 32
"""The spread of this many batches gives the error, to within an eighth."""
FEWEST_PATHS = 8 * _BATCHES


@dataclass(frozen=True, repr=False)
class OutcomeGradient(Described):
    """How the mean of an outcome changes with some values. For an event that is its probability.

    Attributes:
        mean: of the outcome.
        standard_error: of that mean.
        gradient: name → the derivative, with the outcome's shape and then the value's.
        gradient_error: its standard error from sampling. It is the gradient at the given step.
    """

    mean: np.ndarray
    standard_error: np.ndarray
    gradient: dict[str, np.ndarray]
    gradient_error: dict[str, np.ndarray]


def outcome_gradients(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    times: Numbers,
    names: Sequence[str],
    *,
    outcomes: Mapping[str, AbstractOutcome | Callable],
    paths: int,
    key: PRNGKeyArray,
    progress: Progress | None = None,
    **options: Unpack[SimulationOptions],
) -> dict[str, OutcomeGradient]:
    """The gradient of each outcome's mean, with its error, from independent batches of paths.

    It is what `jax.grad` gives through `simulate`, which by itself states no error.

    Args:
        model: a model, or a scenario's `problem`.
        initial: compartment → a number, or one per group. A `problem` has its own.
        times: when to save. The first is the start.
        names: the values in which to differentiate, as in `fit`.
        outcomes: as for `simulate`. Probabilities and times have gradients under whole counts.
        paths: how many in all, and at least 256. They are rounded up to a multiple of 64.
        key: for the paths.
        progress: called with the share of the batches done.
        options: those of `simulate`, `step` and `solver` among them.

    Returns:
        For each outcome, its mean and that mean's gradient.

    Example:
        ```python
        found = jaxepi.outcome_gradients(
            model, initial, [0, 30], ["transmission"],
            outcomes={"cases": jaxepi.FinalSize()}, paths=256, step=0.1, key=key,
        )["cases"]
        print(found.gradient, found.gradient_error)
        ```
    """
    require_count("paths", paths, FEWEST_PATHS)
    problem = as_problem(model, initial, varied=names)
    names = problem.expanded(names)
    problem.require_variable(names)
    chosen = Selection(names, problem.values)
    if not (outcomes and chosen.names):
        raise InputError("a gradient needs an outcome, and the name of a value. Give both.")
    saved = tuple(known_times(times).tolist())
    passed = {**options, "quantiles": (), "keep_outcomes": False, "outcomes": dict(outcomes)}
    whole = Sweep(problem, chosen, saved, paths, key, passed)
    point = floats(chosen.known(problem.values))
    process = whole.plan(point).process
    in_a_batch = 2 * -(-paths // (2 * _BATCHES))
    batches = []
    for number, own in enumerate(jax.random.split(key, _BATCHES), start=1):
        batches.append(jax.device_get(_batch(whole._replace(paths=in_a_batch, key=own), point)))
        if progress:
            progress(number / _BATCHES)
    found: _Batch = jax.tree.map(lambda *each: np.stack(each), *batches)
    alarms.report(process.dynamics, {name: x.mean() for name, x in found.alarms.items()})
    if lost := int(found.diverged.sum()):
        warn_accuracy(f"{lost:,} paths diverged, and are left out of the gradients.")
    return {name: _pooled(name, found, chosen) for name in outcomes}


class _Batch(NamedTuple):
    """By outcome, its mean and its gradient. `alarms` has the share of paths that raised each."""

    means: dict[str, Array]
    slopes: dict[str, Array]
    alarms: dict[str, Array]
    diverged: Array


@jit
def _batch(batch: Sweep, point: Array) -> _Batch:
    def means(point: Array) -> tuple[dict[str, Array], tuple[dict[str, Array], Array]]:
        found = batch.simulate(point)
        shares = {name: count.astype(float) / found.count for name, count in found.alarms.items()}
        return {name: each.mean for name, each in found.outcomes.items()}, (shares, found.diverged)

    found, pull, faults = jax.vjp(means, point, has_aux=True)
    flat, shaped = ravel_pytree(found)
    rows = jax.lax.map(lambda row: pull(shaped(row))[0], jnp.eye(len(flat)))
    return _Batch(found, jax.vmap(shaped, 1, -1)(rows), *faults)


def _pooled(name: str, found: _Batch, chosen: Selection) -> OutcomeGradient:
    means = np.asarray(found.means[name])
    slopes = np.asarray(found.slopes[name])
    if np.isnan(means).any():
        raise InputError(
            f"the outcome '{name}' is defined on too few paths for a gradient. Use more paths, or "
            "a longer run."
        )
    gradient = chosen.split(slopes.mean(axis=0))
    if missing := [value for value, slope in gradient.items() if np.isnan(slope).any()]:
        raise InputError(
            f"there is no gradient in {', '.join(missing)}, which sets a count that is rounded, a "
            "level, or the time at which something jumps, or else holds a rate at zero, where no "
            "event happens to show its effect. Sweep it instead, or start it a little above zero."
        )
    return OutcomeGradient(
        mean=means.mean(axis=0),
        standard_error=means.std(axis=0, ddof=1) / _BATCHES**0.5,
        gradient=gradient,
        gradient_error=chosen.split(slopes.std(axis=0, ddof=1) / _BATCHES**0.5),
    )
