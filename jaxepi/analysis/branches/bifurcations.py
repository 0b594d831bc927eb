"""The points of a branch at which a root crosses the imaginary axis, and their gradients.

A complex pair that crosses is a Hopf point. A real root is a fold if the branch turns back there,
and otherwise an exchange of stability with another branch.
"""

from typing import Literal, NamedTuple

import numpy as np

from jaxepi.numerics.arrays import epsilon, floats

from .following import Absent, Follower, Node

Kind = Literal["fold", "transcritical", "hopf"]
_MOST_NARROWINGS = 60
_SAME_PLACE = 1e-6


class Crossing(NamedTuple):
    kind: Kind
    node: Node
    root: complex
    absent: Absent


def crossings(follower: Follower, before: Node, after: Node, absent: Absent) -> list[Crossing]:
    """Those between two neighbouring nodes, in their order along the branch."""
    if max(abs(before.tangent[-1]), abs(after.tangent[-1])) < epsilon() ** 0.4:
        # A whole line of equilibria lies at one value, as for neutral strains, with a root of 0.
        return []
    turns = before.tangent[-1] * after.tangent[-1] < 0
    found: list[Crossing] = []
    for rank in range(*sorted((before.unstable, after.unstable))):
        node = _where_zero(follower, before, after, absent, rank)
        root = node.roots[rank]
        rounding = epsilon() ** 0.3 * np.abs(node.roots).max()
        is_new = all(np.abs(each.node.place - node.place).max() > _SAME_PLACE for each in found)
        if is_new:
            kind = "hopf" if abs(root.imag) > rounding else "fold" if turns else "transcritical"
            found.append(Crossing(kind, node, complex(root.real, abs(root.imag)), absent))
    return sorted(found, key=lambda each: each.node.place @ before.tangent)


def _where_zero(follower: Follower, one: Node, other: Node, absent: Absent, rank: int) -> Node:
    """Where the root of this `rank` has no real part, by regula falsi in turn with bisection."""
    across = (other.place - one.place) / np.linalg.norm(other.place - one.place)
    for turn in range(_MOST_NARROWINGS):
        first, second = one.excess[rank], other.excess[rank]
        share = 0.5 if turn % 2 else first / (first - second)
        node = follower.correct(one.place + share * (other.place - one.place), across, absent)
        if node is None or np.abs(other.place - one.place).max() < epsilon() ** 0.7:
            break
        one, other = (node, other) if (node.excess[rank] > 0) == (first > 0) else (one, node)
    return min(one, other, key=lambda node: abs(node.excess[rank]))


def eigenvectors(follower: Follower, crossing: Crossing) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right one of the root that crosses, scaled so that their product is 1."""
    place = crossing.node.place
    jacobian = follower.equations.at(follower.state(place), follower.value(place)).jacobian
    sizes = follower.sizes
    shift = crossing.root if crossing.kind == "hopf" else 0
    shifted = jacobian * sizes / sizes[:, None] - shift * np.eye(len(jacobian))
    # Absent infected that come to grow do so by their own block. Taking that alone leaves out a
    # root that stays at zero, as one does where the uninfected can rest in a family of states.
    own = shifted[np.ix_(crossing.absent, crossing.absent)]
    singular = np.linalg.svd(own, compute_uv=False).min(initial=np.inf)
    among = crossing.absent | (singular > epsilon() ** 0.5 * np.abs(shifted).max())
    lefts, _, rights = np.linalg.svd(shifted[np.ix_(among, among)])
    left, right = np.zeros((2, len(sizes)), complex)
    left[among], right[among] = lefts[:, -1].conj(), rights[-1].conj()
    rest = shifted[np.ix_(~among, ~among)]
    right[~among] = np.linalg.lstsq(rest, -(shifted @ right)[~among], epsilon() ** 0.6)[0]
    return left / sizes / (left @ right), right * sizes


def gradient_of(follower: Follower, crossing: Crossing) -> dict[str, np.ndarray]:
    """The derivative of the value at which it lies, in each of the problem's values.

    At a fold with the left null vector w, that value keeps w·G at zero. At the others it keeps the
    root's real part at zero, while the state follows. It is NaN where the state cannot.
    """
    equations = follower.equations
    x, value = follower.state(crossing.node.place), follower.value(crossing.node.place)
    linear = equations.at(x, value)
    # An empty compartment that nothing present feeds stays empty.
    unpinned = linear.jacobian + np.asarray(equations.pull * equations.push @ equations.totals.T)
    fed = (
        np.abs(unpinned[:, ~crossing.absent]).max(axis=1, initial=0)
        > epsilon() ** 0.7 * equations.pull
    )
    filled = np.abs(crossing.node.place[:-1]) > epsilon() ** 0.7
    free = ~crossing.absent & np.asarray(fed | filled)
    inner = linear.jacobian[np.ix_(free, free)]
    weights = np.zeros(len(x))
    if crossing.kind == "fold":
        pairs = [(0 * x, 0 * x)] * 2
        weights[free] = np.linalg.svd(inner * follower.sizes[free])[0][:, -1]
        exists = True
    else:
        left, right = eigenvectors(follower, crossing)
        pairs = [(np.real(left), np.real(right)), (-np.imag(left), np.imag(right))]
        by_state = equations.gradient(x, value, weights, pairs)[0][free]
        weights[free] = np.linalg.lstsq(inner.T, -by_state, epsilon() ** 0.6)[0]
        left_over = np.abs(inner.T @ weights[free] + by_state).max(initial=0)
        exists = left_over <= epsilon() ** 0.3 * np.abs(by_state).max(initial=0)
    _, by_values = equations.gradient(x, value, weights, pairs)
    slope = equations.chosen.known(by_values).sum() if exists else np.nan
    # The entries that are followed have no value of their own left to change.
    by_values = {name: floats(each) for name, each in by_values.items()}
    others = equations.chosen.put(by_values, np.zeros(equations.chosen.size))
    return {name: -np.asarray(each, dtype=float) / slope for name, each in others.items()}
