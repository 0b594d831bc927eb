"""`optimal_control`: from its arguments to the search, and from that to its result."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Unpack

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.result import Fit
from jaxepi.decisions.futures import Futures, futures_of
from jaxepi.decisions.projection import plans_over_time
from jaxepi.decisions.ranges import require_sound
from jaxepi.decisions.runs import Outcomes, SolverOptions
from jaxepi.decisions.variants import BASELINE
from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.components.curve import AbstractCurve
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.selection import Selection, split_name
from jaxepi.numerics.arrays import Numbers, floats, host_generator, require_count
from jaxepi.numerics.loops import Progress, stage
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.runtime.journal import Store

from .goal import Cost, Goal, goal_for
from .judging import Verdict, judge
from .result import Control
from .search import Found, search
from .space import Space, Vary
from .starts import best_starts
from .trials import ENSEMBLES, Trials

BEST = "best"
_SCANNED = 64
_CURVE_POINTS = 1001
_MOST_NAMED = 4


class Question(NamedTuple):
    """The arguments of `optimal_control` that say what is sought, and how hard.

    Attributes:
        prefix: what stands before the name of a key in a message.
    """

    vary: Vary
    minimise: str
    limits: Mapping[str, Numbers]
    budgets: Mapping[str, float]
    starts: int
    steps: int
    cost: Cost | None = None
    prefix: str = ""


def optimal_control(
    model: AbstractModel | AbstractProblem | Fit,
    initial: Initial | None,
    times: Numbers,
    vary: Mapping[str, Sequence[Numbers] | None],
    *,
    minimise: str,
    outcomes: Outcomes | None = None,
    limits: Mapping[str, Numbers] | None = None,
    budgets: Mapping[str, float] | None = None,
    cost: Callable[[dict[str, Array]], Array] | None = None,
    paths: int = 1024,
    draws: int = 200,
    starts: int = 4,
    steps: int = 100,
    key: PRNGKeyArray | None = None,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
    **options: Unpack[SolverOptions],
) -> Control:
    """The values that minimise the mean of an outcome, within bounds, budgets and limits.

    Adam descends an augmented Lagrangian from several starts. The best plan is then judged on
    fresh paths, at a quarter of the step.

    Args:
        model: a model, a scenario's `problem`, or a fit, over whose draws the means are then taken.
        initial: compartment → a number, or one per group. A `problem` or a fit has its own.
        times: the first is the start. For a fit it may be the last row, as in `project`.
        vary: name → (low, high), or `None` for no bounds. Names are as in `fit`, such as
            `components.closure.values`, and that of a `Policy` stands for all its arrays.
        minimise: the name of one of the outcomes.
        outcomes: as for `simulate`. For a scenario's `problem` they default to its own.
        limits: the name of an outcome → the most that its mean may be. For an event, such as
            `Exceeds`, that mean is its chance.
        budgets: a name in `vary` → the most that its entries may add up to.
        cost: a differentiable function of name → varied value, which is added to the objective.
        paths: for each step of the search, if the model is random. The answer is judged on 32
            times as many.
        draws: how many of a fit's draws to take.
        starts: the given values, and the best others from a scan of the bounds.
        steps: in each descent.
        key: for the paths and for that scan. It is needed if the model is random.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of the work that is done.
        options: the `step`, and any other of `SolverOptions`.

    Returns:
        The best values, with the objective, the limits and their prices, or why there are none.

    Example:
        ```python
        found = jaxepi.optimal_control(
            model.with_noise(None), initial, [0, 30], {"recovery": (0.05, 1)},
            minimise="ill", outcomes={"ill": jaxepi.Integral("I")},
            cost=lambda values: 5000 * values["recovery"], step=0.5,
        )
        print(found.values, found.objective)
        ```
    """
    fitted = model.fitted if isinstance(model, Fit) else None
    given = model.fitted.problem if isinstance(model, Fit) else model
    problem = as_problem(given, initial, varied=list(vary))
    outcomes = problem.outcomes() if outcomes is None else outcomes
    question = Question(vary, minimise, limits or {}, budgets or {}, starts, steps, cost)
    futures = futures_of(
        problem,
        fitted,
        times,
        outcomes,
        draws=draws,
        paths=paths_in_an_ensemble(paths),
        key=jax.random.key(0) if key is None else key,
        options=options,
        checkpoint=checkpoint,
    )
    if futures.runs.random and key is None:
        raise InputError("the model is random, so the search needs a key: key=jax.random.key(0).")
    key = jax.random.key(0) if key is None else key
    return with_series(best_plan(futures, question, key, checkpoint, progress), futures, key)


def paths_in_an_ensemble(paths: int) -> int:
    """From the `paths` of a batch."""
    require_count("paths", paths)
    return max(-(-paths // ENSEMBLES), 4)


def checked(
    futures: Futures, question: Question, key: PRNGKeyArray, *, will_draw: bool | None = None
) -> tuple[Space, np.ndarray, Goal, Futures]:
    """The space of a `question`, a scan of it, its goal, and the `futures` that this follows.

    Args:
        will_draw: in a rehearsal before a fit, whether there will be draws.
    """
    runs, prefix = futures.runs, question.prefix
    require_count(f"{prefix}starts", question.starts)
    require_count(f"{prefix}steps", question.steps, 8)
    space = Space(runs.problem, question.vary, f"{prefix}vary")
    scan = space.scan(_SCANNED, host_generator(key))
    if will_draw is None:
        space.require_start_within()
    tried = space.values(np.array([*space.corners(), *scan]))
    require_sound(runs.problem, space.chosen, tried, runs.times, f"{prefix}vary")
    goal, followed = goal_for(
        runs,
        space,
        question.minimise,
        question.limits,
        question.budgets,
        question.cost,
        varies=runs.random or futures.draws > 1 or bool(will_draw),
        prefix=prefix,
    )
    return space, scan, goal, futures._replace(runs=followed)


def best_plan(
    futures: Futures,
    question: Question,
    key: PRNGKeyArray,
    checkpoint: Store | None,
    progress: Progress | None,
) -> Control:
    """The answer to a `question`, without its series over time."""
    space, scan, goal, (runs, cases, fitted) = checked(futures, question, key)
    trials = Trials(goal, runs, cases, space, key, checkpoint).quickest()
    starts, ranges = best_starts(trials, scan, question.starts, question.prefix)
    found = search(trials, starts, ranges, question.steps, stage(progress, 0.05, 0.9))
    verdict = judge(trials, found.plan)
    reason = _unmet(goal, verdict, question.prefix)
    if reason is None:
        _warn_of_search(found, question.prefix)
    x = space.values(verdict.z)
    values = space.chosen.split(x)
    problem = runs.problem
    model = stated(problem.updated(space.chosen.put(problem.values, floats(x))))[0]
    return Control(
        values=None if reason else values,
        given=space.chosen.split(space.start),
        labels=_labels(problem, space.chosen, model),
        time_names=[name for name in values if split_name(name)[0] in problem.time_names()],
        model=model,
        minimise=question.minimise,
        objective=float(verdict.objective.mean),
        standard_error=float(verdict.objective.standard_error),
        step_error=float(verdict.objective.step_error),
        interval=verdict.objective.interval,
        baseline=verdict.baseline,
        change=verdict.change,
        limits=verdict.limits,
        budgets=verdict.budgets,
        converged=found.converged,
        starts=found.starts,
        agreeing=found.agreeing,
        reason=reason,
        nearest=values if reason else None,
        uncertainties=futures.uncertainties(),
        curves=_changed_curves(problem.setup().model, model, runs.times),
        data=fitted and fitted.data,
    )


def with_series(found: Control, futures: Futures, key: PRNGKeyArray) -> Control:
    """What was `found`, with the series over time under the baseline and under its plan."""
    plans = {BEST: found.values or found.nearest or {}}
    times, series = plans_over_time(futures, plans, key)
    return dataclasses.replace(found, times=times, series={x: series[x] for x in (BASELINE, BEST)})


def _unmet(goal: Goal, verdict: Verdict, prefix: str) -> str | None:
    if not verdict.broken.any():
        return None
    every = [*verdict.limits.values(), *verdict.budgets.values()]
    means = np.concatenate([each.mean.ravel() for each in every])
    labels = goal.labels(prefix)
    missed = [
        f"{means[at]:.4g} where {labels[at]} is {goal.most[at]:g}"
        for at in np.flatnonzero(verdict.broken)[:_MOST_NAMED]
    ]
    words = f"The nearest plan gives {', and '.join(missed)}."
    if len(labels) > 1:
        words += f" The limits may contradict each other: {', '.join(labels[:_MOST_NAMED])}."
    return f"No plan was found that meets the limits. {words} Raise a limit, or widen {prefix}vary."


def _warn_of_search(found: Found, prefix: str) -> None:
    if not found.converged:
        warn_accuracy(
            "The search was still gaining when it ended, so a better plan exists. Raise"
            f" {prefix}steps, or start from this plan."
        )
    if found.agreeing == 1 < len(found.starts):
        warn_accuracy(
            f"Only one of the {len(found.starts)} starts led to this plan, and the others to worse"
            f" local optima, so a better one may exist. Raise {prefix}starts, or narrow the bounds."
        )


def _labels(
    problem: AbstractProblem, chosen: Selection, model: AbstractModel
) -> dict[str, list[str]]:
    """What each entry of each name is called. A vector with one for each group goes by group."""
    labels = {}
    for name, (whole, positions, shape) in zip(chosen.names, chosen.parts, strict=True):
        own = problem.entry_labels(whole)
        by_group = problem.values[whole].shape == (len(model.group_names or ()),)
        if own is None and by_group and not whole.endswith((".values", ".at")):
            own = list(model.group_names or ())
        own = own or problem.entries(whole)
        labels[name] = [own[at] for at in positions] if shape else [""]
    return labels


def _changed_curves(
    before: AbstractModel, after: AbstractModel, span: Sequence[float]
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    times = np.linspace(span[0], span[-1], _CURVE_POINTS)
    found = {}
    for name, curve in (after.components or {}).items():
        given = (before.components or {})[name]
        if isinstance(curve, AbstractCurve) and isinstance(given, AbstractCurve):
            both = given, curve
            old, new = (np.asarray(_along(x, floats(times))).reshape(len(times), -1) for x in both)
            if not np.array_equal(old, new):
                found[name] = times, old, new
    return found


@jit_once
def _along(curve: AbstractCurve, times: Array) -> Array:
    return jax.vmap(curve)(times)
