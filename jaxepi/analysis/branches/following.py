"""Following one branch of equilibria through its folds, by pseudo-arclength continuation.

A place on a branch is the state in units of its usual sizes, and then the share of the range that
the value has reached. Each step goes along the tangent, and Newton's method comes back to the
branch at right angles to that (Keller, 1977).

The infected that are absent from a branch are held at zero. A branch without them then stays
regular where one with them crosses it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Bool, Float

from jaxepi.numerics.arrays import epsilon

from .equations import Equations

Place = Float[np.ndarray, " place"]
Absent = Bool[np.ndarray, " size"]

LONGEST_STEP = 0.01
"""Two bifurcations that undo each other within one step are missed."""
SHORTEST_STEP = 1e-5
_MOST_TURN = 0.15
"""In radians. A step over which the tangent turns further is halved."""
_MOST_STEPS = 5000
_MOST_CORRECTIONS = 10
_WIDE_RANGE = 100
"""A range whose ends differ by more than this factor is followed on a logarithmic scale."""


class Node(NamedTuple):
    """A place on a branch, with the unit tangent there, and the roots from the rightmost on."""

    place: Place
    tangent: Place
    roots: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        """The roots' real parts, less what rounding can make of a zero."""
        return np.real(self.roots) - epsilon() ** 0.8 * np.abs(self.roots).max()

    @property
    def unstable(self) -> int:
        return int((self.excess > 0).sum())


class Stretch(NamedTuple):
    """A branch from a node on, in one direction.

    Attributes:
        beyond: if it ends as a count reaches zero, a place just past that.
        lost: whether it ends only because no step could be taken.
        closed: whether it comes back to its start.
    """

    nodes: list[Node]
    beyond: Place | None = None
    lost: bool = False
    closed: bool = False


@dataclass(frozen=True)
class Follower:
    """The equations in the units of a place.

    Attributes:
        sizes: the unit of each entry of the state.
        counts: marks the entries that cannot be negative.
    """

    equations: Equations
    low: float
    high: float
    sizes: np.ndarray
    counts: np.ndarray

    def state(self, place: Place) -> np.ndarray:
        return place[:-1] * self.sizes

    def value(self, place: Place) -> float:
        return value_at(float(place[-1]), self.low, self.high)

    def _slope_of_value(self, place: Place) -> float:
        if _is_wide(self.low, self.high):
            return self.value(place) * np.log(self.high / self.low)
        return self.high - self.low

    def correct(self, guess: Place, across: Place, absent: Absent) -> Node | None:
        """The equilibrium in the plane through `guess` with the normal `across`, if one is near.

        Its tangent points the same way as that normal.
        """
        free = np.append(~absent, True)
        place = np.where(free, guess, 0)
        for _ in range(_MOST_CORRECTIONS):
            field, jacobian, slope = self.equations.at(self.state(place), self.value(place))
            slopes = np.column_stack([jacobian * self.sizes, slope * self._slope_of_value(place)])
            if not np.isfinite(slopes).all() or not np.isfinite(field).all():
                return None
            rows = np.abs(slopes).max(axis=1)
            rows = np.where(rows > 0, rows, 1)
            matrix = np.vstack([(slopes / rows[:, None])[~absent], across])[:, free]
            wanted = np.zeros((len(matrix), 2))
            wanted[:, 0] = np.append(-(field / rows)[~absent], across @ (guess - place))
            wanted[-1, 1] = 1
            # Least squares also serves where the uninfected can rest in a whole family of states.
            move, tangent = np.zeros((2, len(place)))
            move[free], tangent[free] = np.linalg.lstsq(matrix, wanted, epsilon() ** 0.8)[0].T
            place = place + move
            if np.abs(move).max() < epsilon() ** 0.7:
                if np.abs(field / rows).max() > epsilon() ** 0.5:
                    return None
                return Node(place, tangent / np.linalg.norm(tangent), _roots(jacobian))
        return None

    def at_value(self, guess: Place, absent: Absent, way: float = 1.0) -> Node | None:
        """The equilibrium at the value of `guess`, with a tangent that goes this `way` in it."""
        return self.correct(guess, way * np.eye(len(guess))[-1], absent)

    def is_negative(self, place: Place) -> np.ndarray:
        return self.counts & (place[:-1] < -(epsilon() ** 0.6))

    def follow(self, start: Node, absent: Absent) -> Stretch:
        """Go along the tangent until the branch leaves the range, ends or closes."""
        nodes = [start]
        step = LONGEST_STEP
        while len(nodes) < _MOST_STEPS:
            last = nodes[-1]
            node, at_rim = self._step(last, step, absent)
            smooth = node is not None and node.tangent @ last.tangent > np.cos(_MOST_TURN)
            if node is None or not smooth or self.is_negative(node.place).any():
                if step > SHORTEST_STEP:
                    step /= 2
                    continue
                if node is None:
                    return Stretch(nodes, lost=True)
                if self.is_negative(node.place).any():
                    return Stretch(nodes, beyond=node.place)
            nodes.append(node)
            if at_rim:
                return Stretch(nodes)
            if len(nodes) > 3 and distance_to(start.place, nodes[-2:]) < _MOST_TURN * step / 4:
                return Stretch([*nodes[:-1], start], closed=True)
            step = min(2 * step, LONGEST_STEP)
        return Stretch(nodes, lost=True)

    def _step(self, last: Node, step: float, absent: Absent) -> tuple[Node | None, bool]:
        """The next node, and whether it lies at an end of the range."""
        guess = last.place + step * last.tangent
        if 0 <= guess[-1] <= 1:
            node = self.correct(guess, last.tangent, absent)
            if node is None or np.linalg.norm(node.place - guess) > step:
                return None, False
            if 0 <= node.place[-1] <= 1:
                return node, False
            guess = node.place
        share = (np.clip(guess[-1], 0, 1) - last.place[-1]) / (guess[-1] - last.place[-1])
        rim = last.place + share * (guess - last.place)
        node = self.at_value(rim, absent, np.sign(guess[-1] - 0.5))
        if node is None and step <= SHORTEST_STEP:
            # The very end is often a rate of zero, at which the equilibrium is not isolated.
            return last, True
        return node if node is None or np.linalg.norm(node.place - rim) <= step else None, True


def _roots(jacobian: np.ndarray) -> np.ndarray:
    """From the rightmost on. Links that go one way move no root, but cost digits, so they go."""
    _, block = scipy.sparse.csgraph.connected_components(jacobian != 0, connection="strong")
    roots = np.linalg.eigvals(np.where(block[:, None] == block[None], jacobian, 0))
    return np.sort(roots.astype(complex))[::-1]


def _is_wide(low: float, high: float) -> bool:
    return low > 0 and high > _WIDE_RANGE * low


def value_at(share: float, low: float, high: float) -> float:
    """The value at this share of a range."""
    return low * (high / low) ** share if _is_wide(low, high) else low + share * (high - low)


def distance_to(place: Place, nodes: list[Node]) -> float:
    """From `place` to the line through these nodes."""
    places = np.array([node.place for node in nodes])
    starts, chords = places[:-1], np.diff(places, axis=0)
    lengths = np.maximum((chords**2).sum(axis=1), epsilon() ** 2)
    shares = np.clip(((place - starts) * chords).sum(axis=1) / lengths, 0, 1)
    return float(np.linalg.norm(starts + shares[:, None] * chords - place, axis=1).min())
