"""`global_sensitivity`: from its arguments to a design, and from that to the indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.decisions.ranges import require_sound
from jaxepi.decisions.runs import Outcomes, Runs, SolverOptions
from jaxepi.errors import InputError, require_known, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection, listed
from jaxepi.numerics.arrays import Numbers, host_generator, require_count
from jaxepi.numerics.loops import Progress, stage
from jaxepi.presenting import Drawn
from jaxepi.runtime.journal import Store
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.engine.underway import Underway
from jaxepi.stability.criteria.base import AbstractCriterion

from .design import Range, saltelli_design
from .indices import Indices, indices_of
from .results import Design, at_r0, at_threshold, is_periodic, is_simulated, of_outcomes

R0 = "r0"
THRESHOLD = "threshold"
_SAMPLES = 2048
_FEW_SAMPLES = 64
"""For a simulated threshold or a periodic R0, each of which takes about a second."""


@dataclass(frozen=True, repr=False)
class GlobalSensitivity(Drawn):
    """How much each varied value matters to each result, over their whole ranges.

    Attributes:
        indices: `"r0"`, `"threshold"` or the name of an outcome → its indices.
        samples: the size of the design.
        points: at how many points each result was computed.
    """

    indices: dict[str, Indices]
    samples: int
    points: int


class Question(NamedTuple):
    """The arguments of `global_sensitivity`, once its model is a problem.

    Attributes:
        prefix: what stands before the name of a key in a message.
    """

    problem: AbstractProblem
    ranges: Mapping[str, Range]
    of: list[str]
    criterion: AbstractCriterion | None
    times: Numbers | None
    outcomes: Outcomes
    samples: int | None
    paths: int
    options: Mapping[str, Any]
    resume: Underway | None = None
    prefix: str = ""


def global_sensitivity(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    ranges: Mapping[str, Range],
    *,
    of: Sequence[str] = (R0,),
    criterion: AbstractCriterion | None = None,
    times: Numbers | None = None,
    outcomes: Outcomes | None = None,
    samples: int | None = None,
    paths: int = 16,
    key: PRNGKeyArray,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
    **options: Unpack[SolverOptions],
) -> GlobalSensitivity:
    """Sobol's first and total indices, and partial rank correlations, with their errors.

    The values vary independently of each other. The model's own noise is kept out of the indices,
    and its share of the variance is given apart.

    Args:
        model: a model, or a scenario's `problem`.
        initial: compartment → a number, or one per group. A `problem` has its own.
        ranges: name → (low, high), or a distribution: text as for a prior, or one of SciPy's.
            Names are as in `fit`. All the entries of a vector take the same number, so name an
            entry, as in `recovery[0]`, to vary it alone.
        of: `"r0"`, `"threshold"`, and the names of outcomes.
        criterion: that of the threshold, such as `MeanSquare()`.
        times: for outcomes, when to save. The first is the start.
        outcomes: as for `simulate`. For a scenario's `problem` they default to its own.
        samples: each takes two points more than there are ranges. They are rounded up to a power
            of two. By default there are 2,048, or 64 for a simulated threshold or a periodic R0.
        paths: at each point, for the outcomes of a model that is random.
        key: for the design and the paths, such as `jax.random.key(0)`.
        checkpoint: a mapping that records what is simulated. Pass it again to resume.
        progress: called with the share of the work that is done.
        options: for outcomes, the `step` and any other of `SolverOptions`.

    Returns:
        The indices of each result.

    Example:
        ```python
        ranges = {"recovery": (0.1, 0.3), "waning": "log-normal(-4, 0.3)"}
        jaxepi.global_sensitivity(model, initial, ranges, samples=64, key=key).indices["r0"].total
        ```
    """
    problem = as_problem(model, initial, varied=list(ranges))
    outcomes = problem.outcomes() if outcomes is None else outcomes
    question = Question(
        problem, ranges, listed(of), criterion, times, outcomes, samples, paths, options
    )
    return analysed(question, key, checkpoint, progress)


def checked(question: Question, key: PRNGKeyArray) -> tuple[Design, Runs | None]:
    """The design of a `question`, and the ensembles that give any outcomes that it asks for."""
    problem, prefix = question.problem, question.prefix
    if not (question.ranges and question.of):
        raise InputError(f"{prefix}of and {prefix}ranges must each name something. Add a name.")
    require_known(f"result in {prefix}of:", question.of, [R0, THRESHOLD, *question.outcomes])
    for name in {R0, THRESHOLD}.intersection(question.of, question.outcomes):
        raise InputError(f"{prefix}of has '{name}', which is also an outcome. Rename the outcome.")
    if THRESHOLD in question.of and question.criterion is None:
        raise InputError("a threshold needs a criterion, such as criterion=jaxepi.MeanSquare().")
    problem.require_variable(question.ranges)
    chosen = Selection(list(question.ranges), problem.values)
    samples = question.samples
    if samples is None:
        is_slow = THRESHOLD in question.of and is_simulated(problem, question.criterion)
        is_slow |= R0 in question.of and is_periodic(problem)
        samples = _FEW_SAMPLES if is_slow else _SAMPLES
    require_count(f"{prefix}samples", samples)
    require_room({f"Lower {prefix}samples.": 8 * samples * (len(chosen.names) + 2) * chosen.size})
    points = saltelli_design(question.ranges, samples, host_generator(key), f"{prefix}ranges")
    design = Design(problem, chosen, points)
    wanted = {name: x for name, x in question.outcomes.items() if name in question.of}
    if wanted and question.times is None:
        raise InputError("an outcome needs the times of its run. Give times and step.")
    span = np.atleast_1d(np.asarray(question.times if wanted else problem.origin, dtype=float))
    require_sound(problem, chosen, design.rows(), span.tolist(), f"{prefix}ranges")
    if not wanted:
        return design, None
    require_count(f"{prefix}paths", question.paths, 2)
    paths = question.paths + -question.paths % 4
    return design, Runs.of(problem, chosen, span, wanted, paths, question.options, question.resume)


def analysed(
    question: Question, key: PRNGKeyArray, checkpoint: Store | None, progress: Progress | None
) -> GlobalSensitivity:
    design, runs = checked(question, key)
    path_key = jax.random.fold_in(key, 1)
    jobs = [name for name in (R0, THRESHOLD) if name in question.of] + ["outcomes"] * bool(runs)
    parts = {x: stage(progress, at / len(jobs), (at + 1) / len(jobs)) for at, x in enumerate(jobs)}
    found = {}
    if R0 in jobs:
        found[R0] = at_r0(design, parts[R0])
    if THRESHOLD in jobs and question.criterion is not None:
        found[THRESHOLD] = at_threshold(
            design, question.criterion, path_key, checkpoint, parts[THRESHOLD]
        )
    if runs is not None:
        found |= of_outcomes(design, runs, path_key, checkpoint, parts["outcomes"])
    names = list(design.chosen.names)
    indices = {name: indices_of(names, design.points, *found[name]) for name in question.of}
    for name, each in indices.items():
        if each.reason:
            warn_accuracy(f"There are no indices for '{name}'. {each.reason}")
    samples, kinds, _ = design.points.shape
    return GlobalSensitivity(indices, samples, samples * kinds)
