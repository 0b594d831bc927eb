"""The objective and the limits, as rows of numbers that follow from the paths' outcomes.

A chance of exceeding a level has no gradient along a path. So the paths' peaks are followed in its
place. The value is the share of them above the level, and the gradient is that of a smooth step,
whose width takes in the peaks nearest to the level. It points the right way even where all the
peaks lie on one side.
"""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxepi.decisions.runs import Cases, Ends, Runs, ends_of
from jaxepi.errors import InputError, located, require_known, warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Numbers, Scalar, derivative_of, floats, frozen
from jaxepi.numerics.programs.compiling import jit_loop, shapes_of
from jaxepi.simulation.diagnostics.outcome_jumps import may_jump
from jaxepi.simulation.ensemble.outcomes import AbstractOutcome, Exceeds, PeakSize
from jaxepi.simulation.ensemble.tally import Sample

from .space import Space

Cost = Callable[[dict[str, Array]], Array]
_SCORE = "the score of the path"


class _Score(AbstractOutcome):
    """Zero, with the derivative of the log probability of the path's jumps."""

    def init(self) -> Scalar:
        return floats(0)

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
        return y[SCORE.key][0]

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen


class Goal(eqx.Module):
    """What is minimised, and within which limits.

    Its rows are the objective, each entry of each limited outcome, and each budget.

    Attributes:
        chosen: the varied values.
        limited: the outcomes that have limits, each with its shape.
        budgeted: the names that have budgets.
        shares: for each of those, which of the varied entries it adds up.
        most: the limit on each row but the first.
        levels: those of the outcomes that are a chance of exceeding one.
        events: for each row, whether it is a chance.
    """

    chosen: Selection
    minimise: str = eqx.field(static=True)
    cost: Cost | None
    limited: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    budgeted: tuple[str, ...] = eqx.field(static=True)
    shares: Float[Array, "budgets entries"]
    most: Float[Array, " limits"]
    levels: dict[str, Array]
    events: tuple[bool, ...] = eqx.field(static=True)

    def split(self, limits: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """One number for each row but the first, by outcome and by budget."""
        sizes = [int(np.prod(shape)) for _, shape in self.limited]
        *parts, rest = np.split(limits, np.cumsum(sizes, dtype=int))
        pairs = zip(self.limited, parts, strict=True)
        by_outcome = {name: part.reshape(shape) for (name, shape), part in pairs}
        return by_outcome, dict(zip(self.budgeted, rest, strict=True))

    def labels(self, prefix: str) -> list[str]:
        """The key of each row but the first."""
        entries = [
            f"{prefix}limits.{name}{list(index) if shape else ''}"
            for name, shape in self.limited
            for index in np.ndindex(shape)
        ]
        return entries + [f"{prefix}budgets.{name}" for name in self.budgeted]


def goal_for(
    runs: Runs,
    space: Space,
    minimise: str,
    limits: Mapping[str, Numbers],
    budgets: Mapping[str, float],
    cost: Cost | None,
    *,
    varies: bool,
    prefix: str,
) -> tuple[Goal, Runs]:
    """The goal, and `runs` with the outcomes that it follows.

    Args:
        varies: whether the paths differ at all, by noise or by a fit's draws.
        prefix: what stands before the name of a key in a message.
    """
    require_known(f"outcome in {prefix}minimise:", [minimise], runs.outcomes)
    require_known(f"outcome in {prefix}limits:", limits, runs.outcomes)
    require_known(f"varied value in {prefix}budgets:", budgets, space.entries)
    keys = {name: f"{prefix}limits.{name}" for name in limits} | {minimise: f"{prefix}minimise"}
    stated = {name: runs.outcomes[name] for name in keys}
    # A user's subclass may count in its own way.
    chances = {
        name: x for name, x in stated.items() if isinstance(x, Exceeds) and type(x) is Exceeds
    }
    followed = stated | {name: PeakSize(each.of) for name, each in chances.items()}
    runs = dataclasses.replace(runs, outcomes=followed)
    job = runs.job()
    is_event = {name: getattr(each, "event", False) for name, each in stated.items()}
    for name, key in keys.items():
        if is_event[name] and not varies:
            raise InputError(
                f"{key}: nothing in the model is random, so the chance of '{name}' can only be 0 or"
                " 1. Use the size of the peak in its place, or add noise or a fit's draws."
            )
        if not job.process.scheme.whole:
            _require_gradient(key, name, job.outcomes[name], job.process.dynamics, job.times)
    shapes = _shapes(runs)
    if shapes[minimise]:
        raise InputError(
            f"{prefix}minimise: the outcome '{minimise}' has several entries. Choose one that is a"
            " single number, such as their sum."
        )
    most = []
    events = [is_event[minimise]]
    for name, limit in limits.items():
        with located(f"{prefix}limits.{name}"):
            most += _entries(limit, shapes[name], is_event[name]).tolist()
        events += [is_event[name]] * int(np.prod(shapes[name]))
    for name, budget in budgets.items():
        if not (least := space.low[space.entries[name]].sum()) <= budget:
            raise InputError(
                f"{prefix}budgets.{name} is {budget:g}, and the lower bounds in {prefix}vary add up"
                f" to {least:g}. Raise the budget, or lower those bounds."
            )
    shares = np.array([space.entries[name] for name in budgets], float)
    goal = Goal(
        chosen=space.chosen,
        minimise=minimise,
        cost=cost,
        limited=tuple((name, shapes[name]) for name in limits),
        budgeted=tuple(budgets),
        shares=floats(shares.reshape(len(budgets), space.chosen.size)),
        most=floats([*most, *budgets.values()]),
        levels={name: each.level for name, each in chances.items()},
        events=(*events, *[False] * len(budgets)),
    )
    if SCORE in job.process.dynamics.layout.slots:
        runs = dataclasses.replace(runs, outcomes=followed | {_SCORE: _Score()})
    return goal, runs


def has_jumps(runs: Runs) -> bool:
    """Whether part of the gradient comes from the chances of random jumps."""
    return _SCORE in runs.outcomes


def _require_gradient(
    key: str, name: str, outcome: AbstractOutcome, dynamics: Dynamics, times: Array
) -> None:
    if not outcome.smooth:
        raise InputError(
            f"{key}: the outcome '{name}' jumps as a path moves, so it has no gradient. Choose a"
            " peak's size, a total or an integral, use whole counts, or compare values by a sweep."
        )
    if may_jump(outcome, dynamics, times):
        warn_accuracy(
            f"{key}: the outcome '{name}' compares, rounds or ranks the path. If its value jumps"
            " there, its gradient leaves the jump out, and the plan may not be the best. Write a"
            " kink with max or min, and smooth a step with tanh."
        )


def _shapes(runs: Runs) -> dict[str, tuple[int, ...]]:
    point = floats(runs.chosen.known(runs.problem.values))
    ends = shapes_of(ends_of, runs, Cases(point[None]), jax.random.key(0))
    return {name: each.shape[1:-1] for name, each in ends.outcomes.items()}


def _entries(limit: Numbers, shape: tuple[int, ...], is_chance: bool) -> np.ndarray:
    given = np.asarray(limit, dtype=float)
    if given.shape not in ((), shape) or not np.isfinite(given).all():
        raise InputError(f"give a finite number, or one for each entry of its shape {shape}.")
    if is_chance and not ((given > 0) & (given < 1)).all():
        raise InputError(f"it is {limit}, and limits a chance. Give a share between 0 and 1.")
    return np.broadcast_to(given, shape).ravel()


ByCase = Float[Array, "cases rows"]


def _rows(
    goal: Goal, runs: Runs, cases: Cases, key: PRNGKeyArray, x: Array
) -> tuple[ByCase, ByCase, Ends]:
    """Each row in each ensemble, its error from the model's noise, and the paths' faults."""
    ends = ends_of(runs, cases, key, (goal.chosen, x))
    count = len(cases.points)
    score = ends.outcomes.get(_SCORE)

    def of_paths(values: Array) -> tuple[Array, Array]:
        def one(values: Array, score: Array | None) -> tuple[Array, Array]:
            sample = Sample.of_defined(values, runs.options.get("antithetic", False), score)
            return sample.single.mean.ravel(), jnp.nan_to_num(sample.mean_error).ravel()

        return jax.vmap(one)(values, score)

    def of_outcome(name: str) -> tuple[Array, Array]:
        values = ends.outcomes[name]
        if name not in goal.levels:
            return of_paths(values)
        above, smooth = _above(values - goal.levels[name])
        mean, error = of_paths(above)
        return frozen(mean) + derivative_of(of_paths(smooth)[0]), error

    found = [of_outcome(name) for name in (goal.minimise, *(name for name, _ in goal.limited))]
    spent = jnp.broadcast_to(goal.shares @ x, (count, len(goal.budgeted)))
    means = jnp.hstack([*(mean for mean, _ in found), spent])
    errors = jnp.hstack([*(error for _, error in found), jnp.zeros_like(spent)])
    if goal.cost is not None:
        means = means.at[:, 0].add(goal.cost(goal.chosen.split(x)))
    return means, errors, ends._replace(outcomes={})


def _above(heights: Array) -> tuple[Array, Array]:
    """Whether each peak is above its level, and a smooth stand-in for that. NaN stays NaN."""
    defined = ~jnp.isnan(heights)
    known = jnp.where(defined, heights, jnp.inf)
    nearest = min(int(2 * heights.size**0.5), heights.size - 1)
    width = frozen(jnp.sort(jnp.abs(known).ravel())[nearest]) / 2
    width = jnp.where((width > 0) & jnp.isfinite(width), width, 1)
    step = jax.nn.sigmoid(jnp.where(defined, heights, 0) / width)
    above = floats(known > 0)
    # The score then gives the true gradient, unless all the peaks lie on one side.
    one_sided = above.all(where=defined) | ~above.any(where=defined)
    smooth = frozen(jnp.where(one_sided, step, above)) + derivative_of(step)
    return jnp.where(defined, above, jnp.nan), jnp.where(defined, smooth, jnp.nan)


rows_at = jit_loop(_rows)


@jit_loop
def slopes_at(
    goal: Goal, runs: Runs, cases: Cases, key: PRNGKeyArray, x: Array, forward: bool
) -> tuple[ByCase, ByCase, Float[Array, "rows entries"]]:
    """Each row in each ensemble, its error, and the gradient of its mean.

    That takes a pass for each entry in `forward` mode, and otherwise one for each row.
    """

    def means(x: Array) -> tuple[Array, tuple[Array, Array]]:
        by_case, errors, _ = _rows(goal, runs, cases, key, x)
        return by_case.mean(axis=0), (by_case, errors)

    if forward:
        gradients, (by_case, errors) = jax.jacfwd(means, has_aux=True)(x)
        return by_case, errors, gradients
    rows, pull_back, (by_case, errors) = jax.vjp(means, x, has_aux=True)
    # A budget's gradient is known, and needs no pass back through the paths.
    picks = jnp.eye(len(rows))[: len(rows) - len(goal.budgeted)]
    gradients = jax.lax.map(lambda pick: pull_back(pick)[0], picks)
    return by_case, errors, jnp.vstack([gradients, goal.shares])
