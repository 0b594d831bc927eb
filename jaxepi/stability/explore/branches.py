"""A bifurcation diagram: the equilibria along one value, and which stay stable under noise."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.analysis.branches.bifurcations import Crossing, gradient_of
from jaxepi.analysis.branches.diagram import Traced, dynamics_at, trace_all
from jaxepi.analysis.branches.following import Follower
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.labels import Labels
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.sde import SDE
from jaxepi.models.selection import Selection
from jaxepi.models.stage_names import merged_stages, whole_names
from jaxepi.models.status import Status, is_among, reason_for
from jaxepi.models.structure.size import require_dense
from jaxepi.numerics.arrays import floats, replaced
from jaxepi.numerics.loops import Progress, stage
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.presenting import Drawn
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.built_in import MeanSquare
from jaxepi.stability.criteria.results import Margin
from jaxepi.stability.criteria.threshold import check_criterion

from .margin_function import rough

_SIMULATED_POINTS = 9
"""A criterion that is not exact is tried at so many points of each branch."""


@dataclass(frozen=True)
class Bifurcation:
    """A point at which an equilibrium changes its stability.

    Attributes:
        kind: `"fold"` where two equilibria meet and end, `"transcritical"` where two exchange
            their stability, or `"hopf"` where oscillations begin to grow.
        value: of the parameter that is followed.
        state: compartment → one value for each group.
        period: of the oscillations at a Hopf point.
        gradient: name → the derivative of `value` in it.
    """

    kind: Literal["fold", "transcritical", "hopf"]
    value: float
    state: dict[str, np.ndarray]
    period: float | None
    gradient: dict[str, np.ndarray]


@dataclass(frozen=True)
class Branch:
    """Equilibria that join up. Each array has a row for each point along them.

    Attributes:
        value: of the parameter. It turns back at a fold.
        state: compartment → points × groups.
        stable: without noise.
        margin: the criterion's, at the model's noise. It is NaN where that was not asked, as at an
            unstable endemic state, or does not apply.
        margin_error: its standard error.
    """

    value: np.ndarray
    state: dict[str, np.ndarray]
    stable: np.ndarray
    margin: np.ndarray
    margin_error: np.ndarray


@dataclass(frozen=True, repr=False)
class Branches(Drawn):
    """The equilibria over a range of one value.

    Attributes:
        name: of that value.
        branches: those without infection come first.
        points: the bifurcations, in the order of their values.
        infected: the compartments that the figure adds up.
        criterion: the name of the one that judged the noise, if any did.
        reason: why some points have no margin.
        labels: the model's order of compartments, and the names of its groups.
    """

    name: str
    branches: list[Branch]
    points: list[Bifurcation]
    infected: tuple[str, ...]
    criterion: str | None
    reason: str | None
    labels: Labels


def equilibrium_branches(
    model: AbstractModel | AbstractProblem,
    of: str,
    range: tuple[float, float],
    initial: Initial | None = None,
    *,
    criterion: AbstractCriterion | None = None,
    key: PRNGKeyArray | None = None,
    progress: Progress | None = None,
) -> Branches:
    """Follow the equilibria along one value, stable or not, and locate their bifurcations.

    Args:
        model: any model whose rates do not depend on time. It needs no noise.
        of: the name of the value. A vector takes that value in every group.
        range: its lowest and highest value.
        initial: needed only where it sets a conserved total, as in a closed population.
        criterion: judges each branch under the model's noise. By default that is the exact
            `MeanSquare`, where it applies. Its `about` follows the branch.
        key: for criteria that are simulated.
        progress: called with the share of the work done.

    Returns:
        The branches, and their folds, exchanges of stability and Hopf points with gradients.

    Example:
        ```python
        found = jaxepi.equilibrium_branches(model, "recovery", (0.1, 1.0))
        [(each.kind, each.value) for each in found.points]
        ```
    """
    problem = as_problem(model, initial, varied=[of])
    if isinstance(model, AbstractModel):
        # Every other plain number is to have a gradient too.
        problem = as_problem(problem.setup().model, initial, varied=None)
    chosen, dynamics = check_branch(problem, of, range)
    criterion = criterion or _usual_criterion(dynamics)
    if criterion is not None:
        check_criterion(dynamics.model, criterion, dynamics.initial)
    share = 1.0 if criterion is None else 0.6
    follower, traced = trace_all(problem, chosen, *range, stage(progress, 0, share))
    traced.sort(key=lambda each: -each.absent.sum())
    branches = []
    reasons = []
    for number, each in enumerate(traced):
        branch = _as_branch(follower, each, dynamics)
        if criterion is not None:
            own = None if key is None else jax.random.fold_in(key, number)
            branch, reason = _judged(branch, problem, chosen, criterion, own)
            reasons.append(reason)
        branches.append(branch)
        if progress:
            progress(share + (1 - share) * (number + 1) / len(traced))
    points = [_as_point(follower, x, dynamics) for each in traced for x in each.crossings]
    names = dynamics.model.with_group_names(
        problem.group_names() or dynamics.model.group_names
    ).group_names
    return Branches(
        name=of,
        branches=branches,
        points=sorted(points, key=lambda point: point.value),
        infected=whole_names(dynamics.model.infected),
        criterion=criterion and criterion.name,
        reason=next(filter(None, reversed(reasons)), None),
        labels=Labels(whole_names(dynamics.model.compartments), names),
    )


def check_branch(
    problem: AbstractProblem, of: str, ends: tuple[float, float]
) -> tuple[Selection, Dynamics]:
    """The value that is followed, and the model in the middle of its range, if both are sound."""
    problem.require_variable([of])
    chosen = Selection([of], problem.values)
    low, high = ends
    if not -np.inf < low < high < np.inf:
        raise InputError(f"range is {low:g} to {high:g}. Give two numbers, the lower first.")
    dynamics = dynamics_at(problem, chosen, (low + high) / 2)
    require_dense(dynamics, "following a branch of equilibria")
    if dynamics.depends_on_time():
        raise InputError(
            "the rates depend on time, so there is no equilibrium to follow over this range. Hold"
            " them constant, or ask for a critical value of the extinction criterion."
        )
    return chosen, dynamics


def _usual_criterion(dynamics: Dynamics) -> AbstractCriterion | None:
    """The exact mean square, if the model has noise and it takes that noise."""
    sde = SDE.uncorrelated(dynamics, dynamics.initial)
    try:
        MeanSquare().check(dynamics.model, dynamics.initial)
    except InputError:
        return None
    return MeanSquare() if sde.random else None


def _compartments(dynamics: Dynamics, x: np.ndarray) -> dict[str, np.ndarray]:
    names = dynamics.model.compartments
    parts = np.split(x[..., dynamics.mask(names)], len(names), axis=-1)
    signed = dynamics.model.signed
    # Rounding can leave an empty compartment just below zero.
    state = {n: x if n in signed else np.maximum(x, 0) for n, x in zip(names, parts, strict=True)}
    return merged_stages(state)


def _as_branch(follower: Follower, traced: Traced, dynamics: Dynamics) -> Branch:
    nodes = traced.nodes
    unknown = np.full(len(nodes), np.nan)
    return Branch(
        value=np.array([follower.value(node.place) for node in nodes]),
        state=_compartments(dynamics, np.array([follower.state(node.place) for node in nodes])),
        stable=np.array([node.unstable == 0 for node in nodes]),
        margin=unknown,
        margin_error=unknown,
    )


def _as_point(follower: Follower, crossing: Crossing, dynamics: Dynamics) -> Bifurcation:
    place = crossing.node.place
    gradient = gradient_of(follower, crossing)
    left_out = *follower.equations.chosen.names, *follower.equations.problem.fixed_reasons()
    return Bifurcation(
        kind=crossing.kind,
        value=follower.value(place),
        state=_compartments(dynamics, follower.state(place)),
        period=2 * np.pi / crossing.root.imag if crossing.kind == "hopf" else None,
        gradient={name: slope + 0.0 for name, slope in gradient.items() if name not in left_out},
    )


def _judged(
    branch: Branch,
    problem: AbstractProblem,
    chosen: Selection,
    criterion: AbstractCriterion,
    key: PRNGKeyArray | None,
) -> tuple[Branch, str | None]:
    """The branch with its margins, and why any that was asked for is missing."""
    infected = problem.setup().model.infected
    is_free = not any(branch.state[name].any() for name in infected)
    about = "disease-free" if is_free else "endemic"
    if "about" in {field.name for field in dataclasses.fields(criterion)}:
        criterion = replaced(criterion, about=about)
    elif criterion.about not in (None, about):
        return branch, None
    # A criterion finds its own endemic state, and from an unstable one it would move to another.
    rows = np.flatnonzero(branch.stable | is_free)
    if not criterion.exact and len(rows) > _SIMULATED_POINTS:
        rows = rows[
            ((np.arange(_SIMULATED_POINTS) + 0.5) / _SIMULATED_POINTS * len(rows)).astype(int)
        ]
    margins, errors = np.full((2, len(branch.value)), np.nan)
    status = Status.found
    # The middle comes first, since noise that persists there does so all along.
    for done, row in enumerate(np.roll(rows, -(len(rows) // 2))):
        state = {name: floats(x[row]) for name, x in branch.state.items()}
        own = None if key is None else jax.random.fold_in(key, row)
        given = problem, chosen, floats(branch.value[row]), state, own
        found = (
            _compiled(criterion, *given) if criterion.exact else _margin(rough(criterion), *given)
        )
        margins[row], errors[row] = found.value, found.standard_error
        status = status if done else found.status
        if is_among(status, Status.noise_persists):
            break
    return dataclasses.replace(branch, margin=margins, margin_error=errors), reason_for(status)


def _margin(
    criterion: AbstractCriterion,
    problem: AbstractProblem,
    chosen: Selection,
    value: Array,
    state: State,
    key: PRNGKeyArray | None,
) -> Margin:
    setup = problem.build(chosen.put(problem.values, value * np.ones(chosen.size)))
    # The initial state is a part of the question of an escape. Otherwise it picks the equilibrium.
    initial = setup.initial if criterion.is_probability else state
    start = floats(problem.origin)
    return criterion.margin(setup.model, initial, scale=floats(1), key=key, start=start)


_compiled = jit_once(_margin)
