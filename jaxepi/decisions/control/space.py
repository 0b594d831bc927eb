"""The values that a search may vary, as a vector z in which a step of 1 spans an entry's bounds."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.errors import InputError
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Numbers
from jaxepi.numerics.constrained import Box, Point

Vary = Mapping[str, Sequence[Numbers] | None]
"""Name → its lowest and its highest value, or `None` if it has no bounds."""

_LEAST_GAP = 1e-4
"""Times that must stay in order are kept apart by this share of their range."""


class Space:
    """The varied values of a problem. At z = 0 they are as the problem has them.

    Attributes:
        chosen: lays them out, with each array of a subtree, such as a policy, apart.
        entries: each name as it was given → which entries of z it stands for.
        start, low, high: the values, and their bounds.
        unit: by how much each entry changes for a step of 1 in z.
    """

    def __init__(self, problem: AbstractProblem, vary: Vary, key: str = "vary") -> None:
        if not vary:
            raise InputError(f"{key} is empty. Name a value, with its bounds.")
        owners = {part: name for name in vary for part in problem.within(name)}
        problem.require_variable(owners)
        self.chosen = Selection(list(owners), problem.values)
        self.start = self.chosen.known(problem.values)
        places = self.chosen.split(np.arange(self.chosen.size))
        self.entries = {name: np.zeros(self.chosen.size, bool) for name in vary}
        self.low, self.high, self.unit = np.zeros((3, self.chosen.size))
        self._ordered = []
        for part, name in owners.items():
            at = places[part].ravel()
            self.entries[name][at] = True
            low, high = _bounds(vary[name], places[part].shape, f"{key}.{name}")
            size = np.sqrt(np.mean(self.start[at] ** 2)) or 1.0
            self.low[at], self.high[at] = low, high
            self.unit[at] = np.where(np.isfinite(high - low) & (high > low), high - low, size)
            if part in problem.time_names() and at.size > 1 and (np.diff(self.start[at]) > 0).all():
                self._ordered.append(at)
        ends = (np.array([self.low, self.high]) - self.start) / self.unit
        self.box = Box(*ends, arranged=self._in_order)
        self._labels = self.chosen.labels(problem.values)
        self._key = key

    def require_start_within(self, unsettled: Sequence[str] = ()) -> None:
        """Refuse bounds that exclude the start, but for entries with these labels."""
        for name, own in self.entries.items():
            for at in np.flatnonzero(own & ((self.start < self.low) | (self.start > self.high))):
                if self._labels[at] not in unsettled:
                    raise InputError(
                        f"{self._key}.{name} is [{self.low[at]:g}, {self.high[at]:g}], which"
                        f" excludes the start: {self._labels[at]} is {self.start[at]:g}. Widen the"
                        " bounds, or start within them."
                    )

    def values(self, z: np.ndarray) -> np.ndarray:
        """The entries at `z`. One that is at a bound has exactly that value."""
        inside = self.start + z * self.unit
        return np.where(
            z <= self.box.low, self.low, np.where(z >= self.box.high, self.high, inside)
        )

    def corners(self) -> list[Point]:
        """The points with every entry at its lower bound and at its upper one, if it has those."""
        return [self.box.nearest(np.where(np.isfinite(end), end, 0)) for end in self.box[:2]]

    def _in_order(self, z: Point) -> Point:
        """The nearest point at which the times of each curve still increase."""
        if not self._ordered:
            return z
        from scipy.optimize import isotonic_regression

        x = self.values(z)
        for at in self._ordered:
            gaps = _LEAST_GAP * self.unit[at].min() * np.arange(len(at))
            low = np.maximum.accumulate(self.low[at] - gaps)
            high = np.minimum.accumulate((self.high[at] - gaps)[::-1])[::-1]
            x[at] = np.clip(isotonic_regression(x[at] - gaps).x, low, high) + gaps
        return (x - self.start) / self.unit

    def scan(
        self, count: int, generator: np.random.Generator
    ) -> Float[np.ndarray, "points entries"]:
        """Points that are spread over the bounds. An entry without bounds stays at its start.

        In half of them, all the entries of a name move together. Entries that moved apart would
        average out, and never try a strong or a weak schedule.
        """
        from scipy.stats import qmc

        bounded = np.isfinite(self.box.high - self.box.low)
        if not bounded.any():
            return np.zeros((0, len(bounded)))
        shares = generator.uniform(size=(count, len(bounded)))
        by_name = qmc.Sobol(len(self.entries), rng=generator).random(count)
        apart = shares.copy()
        for own, column in zip(self.entries.values(), by_name.T, strict=True):
            rows = slice(None) if own.sum() == 1 else slice(count // 2)
            shares[rows, own] = column[rows, None]
        for at in self._ordered:
            shares[:, at] = np.sort(apart[:, at])
        low, high = (np.where(bounded, each, 0) for each in self.box[:2])
        return np.array([self.box.nearest(z) for z in low + shares * (high - low)])


def _bounds(given: Sequence[Numbers] | None, shape: tuple[int, ...], key: str) -> np.ndarray:
    try:
        low, high = (-np.inf, np.inf) if given is None else given
        ends = np.array([np.broadcast_to(np.asarray(x, float), shape).ravel() for x in (low, high)])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{key} is {given!r:.60}. Give [low, high], where each is a number or has the value's"
            f" shape, {shape}."
        ) from error
    if not (ends[0] <= ends[1]).all():
        raise InputError(f"{key} is {given!r:.60}. Give the lower bound first.")
    return ends
