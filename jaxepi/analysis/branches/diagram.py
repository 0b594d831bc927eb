"""Every branch of equilibria over a range that can be reached from those that a search meets.

The searches for equilibria run at a few values. Each state that lies on no known branch starts a
new one. So does each exchange of stability, along the infected that come to grow there, and each
end at which some infected run out.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.equilibria.bandwidth import warn_if_narrow
from jaxepi.equilibria.states import every_endemic, locate_disease_free
from jaxepi.errors import InputError, located, warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.models.stage_names import evenly_staged
from jaxepi.models.status import Status, is_among
from jaxepi.numerics.arrays import epsilon, floats
from jaxepi.numerics.loops import Progress

from .bifurcations import Crossing, crossings, eigenvectors
from .equations import Equations
from .following import Absent, Follower, Node, Place, distance_to, value_at

_SEARCHED = np.linspace(0.003, 0.997, 9)
"""Shares of the range. Its very ends are often degenerate, as a rate of zero is."""
_SAME_BRANCH = 2e-3
"""A place this near a branch with the same infected lies on it."""
_SIDESTEP = 1e-3
"""So far from an exchange of stability, the other branch is picked up."""
_MOST_BRANCHES = 64


class Traced(NamedTuple):
    """A branch from end to end. Its `nodes` include those of its `crossings`."""

    nodes: list[Node]
    absent: Absent
    crossings: list[Crossing]


class _Seed(NamedTuple):
    """A place near a branch, and the normal of the plane in which to look for that."""

    place: Place
    across: Place
    absent: Absent


def dynamics_at(problem: AbstractProblem, chosen: Selection, value: float) -> Dynamics:
    with located(f"range, at {chosen.names[0]} = {value:g}"):
        setup = problem.build(chosen.put(problem.values, np.full(chosen.size, value)))
        setup.check()
        return Dynamics(setup.model, setup.initial, problem.origin)


def trace_all(
    problem: AbstractProblem, chosen: Selection, low: float, high: float, progress: Progress | None
) -> tuple[Follower, list[Traced]]:
    """The branches, with what gives the state and the value at each of their places."""
    found = _searched(problem, chosen, low, high, progress)
    middle = value_at(0.5, low, high)
    dynamics = dynamics_at(problem, chosen, middle)
    sizes = _usual_sizes(dynamics, np.array([x for x, _ in found]))
    infected = dynamics.mask(dynamics.model.infected)
    equations = Equations.of(problem, chosen, middle, sizes, infected)
    # Steps are measured by the root mean square of the changes, however many entries there are.
    units = sizes * dynamics.mask(dynamics.model.compartments).sum() ** 0.5
    follower = Follower(equations, low, high, units, dynamics.mask(dynamics.layout.nonnegative))
    along = np.eye(len(sizes) + 1)[-1]
    seeds = [
        _Seed(np.append(x / units, share), along, infected & (x <= epsilon() ** 0.7 * x.max()))
        for x, share in found
    ]
    branches: list[Traced] = []
    for done, seed in enumerate(seeds):
        start = follower.correct(*seed)
        if start is not None and _is_new(follower, start, seed.absent, branches):
            if len(branches) == _MOST_BRANCHES:
                warn_accuracy(
                    f"There are over {_MOST_BRANCHES} branches, and the rest are left out."
                )
                break
            branch, ends = _whole_branch(follower, start, seed.absent)
            branches.append(branch)
            seeds += [_Seed(end, along, seed.absent | (infected & (end[:-1] < 0))) for end in ends]
            seeds += filter(None, (_beside(follower, each) for each in branch.crossings))
        if progress:
            progress(0.5 + 0.5 * (done + 1) / len(seeds))
    for branch in branches if dynamics.delayed else ():
        for node in (branch.nodes[0], *(each.node for each in branch.crossings), branch.nodes[-1]):
            there = dynamics_at(problem, chosen, follower.value(node.place) or middle)
            warn_if_narrow(there, there.unpack(floats(follower.state(node.place))))
    return follower, branches


def _searched(
    problem: AbstractProblem, chosen: Selection, low: float, high: float, progress: Progress | None
) -> list[tuple[np.ndarray, float]]:
    """The packed equilibria that the searches meet, each with its share of the range."""
    found = []
    status = Status.found
    for done, share in enumerate(_SEARCHED.tolist(), start=1):
        dynamics = dynamics_at(problem, chosen, value_at(share, low, high))
        free = locate_disease_free(dynamics)
        status = free.status
        if is_among(status, Status.found):
            found.append((np.asarray(free.x, dtype=float), share))
        for each in every_endemic(dynamics):
            state = evenly_staged(each.state, dynamics.model.compartments)
            found.append((np.asarray(dynamics.pack(dynamics.at_rest(state)), float), share))
        if progress:
            progress(0.5 * done / len(_SEARCHED))
    if not found:
        raise InputError(
            f"range: the model has no equilibrium for {chosen.names[0]} from {low:g} to {high:g}."
            f" {Status[status]} Choose a range in which it has one."
        )
    return found


def _usual_sizes(dynamics: Dynamics, states: np.ndarray) -> np.ndarray:
    """The most that each compartment holds. Empty ones and delays take the largest of all."""
    sizes = np.abs(states).max(axis=0)
    largest = sizes.max() or 1.0
    has_own = dynamics.mask(dynamics.model.compartments) & (sizes > epsilon() ** 0.6 * largest)
    return np.where(has_own, sizes, largest)


def _is_new(follower: Follower, node: Node, absent: Absent, branches: list[Traced]) -> bool:
    possible = 0 <= node.place[-1] <= 1 and not follower.is_negative(node.place).any()
    alike = [each for each in branches if (each.absent == absent).all()]
    return possible and all(distance_to(node.place, each.nodes) > _SAME_BRANCH for each in alike)


def _whole_branch(follower: Follower, start: Node, absent: Absent) -> tuple[Traced, list[Place]]:
    """The branch through `start`, and a place just past each end at which a count runs out."""
    stretches = [follower.follow(start, absent)]
    nodes = stretches[0].nodes
    if not stretches[0].closed:
        stretches.append(follower.follow(_turned(start), absent))
        nodes = [*map(_turned, stretches[1].nodes[:0:-1]), *nodes]
    for end in (each.nodes[-1] for each in stretches if each.lost):
        warn_accuracy(
            f"A branch could not be followed beyond {follower.value(end.place):.6g}. A rate may"
            " jump there, or the state may grow without bound."
        )
    joined = nodes[:1]
    met: list[Crossing] = []
    for before, after in zip(nodes, nodes[1:] or nodes, strict=False):
        between = crossings(follower, before, after, absent)
        met += between
        joined += [*(each.node for each in between), after]
    ends = [each.beyond for each in stretches if each.beyond is not None]
    return Traced(joined, absent, met), ends


def _turned(node: Node) -> Node:
    return node._replace(tangent=-node.tangent)


def _beside(follower: Follower, crossing: Crossing) -> _Seed | None:
    """The start of the branch with the infected that come to grow at this `crossing`."""
    if crossing.kind != "transcritical" or not crossing.absent.any():
        return None
    direction = np.real(eigenvectors(follower, crossing)[1]) / follower.sizes
    direction = np.append(direction, 0) / np.linalg.norm(direction)
    growing = crossing.absent & (np.abs(direction[:-1]) > epsilon() ** 0.5)
    direction *= np.sign(direction[:-1][growing].sum())
    place = crossing.node.place + _SIDESTEP * direction
    return _Seed(place, direction, crossing.absent & ~growing) if growing.any() else None
