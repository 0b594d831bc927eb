"""Trying a plan on batches of paths, which take a fit's draws in turn."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxepi.decisions.runs import Cases, Ends, Runs
from jaxepi.numerics.arrays import floats, host_generator
from jaxepi.numerics.constrained import Point, Rows, Slopes
from jaxepi.numerics.kernels.choice import what_ran
from jaxepi.numerics.programs.compiling import shapes_of
from jaxepi.numerics.remarks import gathering
from jaxepi.runtime.journal import Journal, Store
from jaxepi.simulation.schemes.solvers import AUTO, RUNGE_KUTTA

from .goal import Goal, has_jumps, rows_at, slopes_at
from .space import Space

ENSEMBLES = 16
"""A batch has so many, each at one draw and with its own noise."""
_INSIDE = 0.01
"""A rate of zero makes no jump, and so has no gradient. It is taken this far within the bounds."""
SHORTER = 4
_AGREE = 1e-3
_ENTRIES_FOR_A_ROW = 3
"""A pass backwards for one row takes about as long as passes forwards for so many entries."""
_MOST_FORWARD = 256
_FIRST_OF_DESCENT = 10_000
"""The batches with lower numbers are kept for comparing plans, and for judging the best."""


class Measured(NamedTuple):
    """The rows of a goal on some batches.

    Attributes:
        by_case: in each ensemble.
        draws: the number of each ensemble's draw.
        noise: the standard error of each row's mean, from the model's noise alone.
    """

    by_case: Float[np.ndarray, "cases rows"]
    draws: np.ndarray
    noise: Rows
    faults: Ends

    @property
    def by_draw(self) -> Float[np.ndarray, "draws rows"]:
        return np.array([self.by_case[self.draws == at].mean(0) for at in np.unique(self.draws)])

    @property
    def mean(self) -> Rows:
        return self.by_draw.mean(axis=0)

    @property
    def error(self) -> Rows:
        """From the noise, and from taking only some of the fit's draws."""
        return np.maximum(self.noise, _error_of_mean(self.by_draw))

    def less(self, other: "Measured") -> "Measured":
        """The difference from another plan on the same batches."""
        change = self._replace(by_case=self.by_case - other.by_case)
        count = len(change.by_draw)
        if len(self.by_case) == count or not (self.noise.any() or other.noise.any()):
            return change._replace(noise=np.zeros_like(self.noise))
        within = change.by_case - change.by_draw[np.unique(self.draws, return_inverse=True)[1]]
        variance = (within**2).sum(axis=0) / (len(within) - count)
        return change._replace(noise=np.sqrt(variance / len(within)))


def _error_of_mean(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0) / np.sqrt(max(len(samples) - 1, 1))


class Trials:
    """Measures a goal at points of a space. The same batch always has the same draws and noise.

    Attributes:
        most: the limit on each row but the first.
        scales: the size of each limit, against which a breach of it is measured.
    """

    def __init__(
        self,
        goal: Goal,
        runs: Runs,
        cases: Cases,
        space: Space,
        key: PRNGKeyArray,
        checkpoint: Store | None,
    ) -> None:
        self.goal = goal
        self.runs = runs
        self.space = space
        self.most = np.asarray(goal.most, dtype=float)
        self.scales = np.where(self.most == 0, 1, np.abs(self.most))
        self._cases = cases
        self._key = key
        self._checkpoint = checkpoint
        self._order = host_generator(key).permutation(len(cases.points))
        self._width = ENSEMBLES if runs.random else min(ENSEMBLES, len(self._order))
        self._next_batch = itertools.count(_FIRST_OF_DESCENT)
        self._journal = Journal(checkpoint, ("control", goal, runs, cases, key))

    def with_options(self, **options: object) -> "Trials":
        runs = dataclasses.replace(self.runs, options=self.runs.options | options)
        return Trials(self.goal, runs, self._cases, self.space, self._key, self._checkpoint)

    def at_shorter_step(self) -> "Trials":
        """These trials at a quarter of the step, or themselves if the step has no bias."""
        step = self.runs.options.get("step")
        if step is None or self.runs.job().process.scheme.is_exact:
            return self
        return self.with_options(step=step / SHORTER)

    def quickest(self) -> "Trials":
        """These trials without the substeps of a model's own solution, if it can do without."""
        if self.runs.random or self.runs.options["solver"] != AUTO:
            return self
        quick = self.with_options(solver=RUNGE_KUTTA)
        corners = [np.zeros(self.goal.chosen.size), *self.space.corners()]
        coarse, fine = (
            np.array([each.measure(z, [0]).mean for z in corners])
            for each in (quick, quick.at_shorter_step())
        )
        return quick if (np.abs(coarse - fine) <= _AGREE * np.abs(fine).max(axis=0)).all() else self

    @functools.cached_property
    def _forward(self) -> bool:
        """Whether the gradients are better taken in forward mode. Whole counts may have none."""
        entries = self.goal.chosen.size
        if self.runs.random or entries > _MOST_FORWARD:
            return False
        if entries <= _ENTRIES_FOR_A_ROW * (len(self.goal.events) - len(self.goal.budgeted)):
            return True
        # A backward pass that is too large for a kernel is far slower than many forward ones.
        return (self._engine(rows_at), self._engine(slopes_at, False)) == ("kernel", "xla")

    def _engine(self, function: Callable[..., object], *more: bool) -> str | None:
        x = floats(self.space.start)
        with gathering() as remarks:
            shapes_of(function, self.goal, self.runs, self._batch(0)[0], self._key, x, *more)
        ran = what_ran(remarks)
        return ran and ran.engine

    @property
    def batches_of_draws(self) -> int:
        """How many batches it takes to meet every draw."""
        return -(-len(self._order) // self._width)

    @property
    def are_exact(self) -> bool:
        """Whether every batch gives the same rows, and those are smooth."""
        return not self.runs.random and self.batches_of_draws == 1 and not any(self.goal.events)

    def _batch(self, number: int) -> tuple[Cases, np.ndarray]:
        seeds = number * self._width + np.arange(self._width)
        draws = self._order[seeds % len(self._order)]
        cases = self._cases.at(draws)._replace(seeds=seeds.astype(np.int32))
        return jax.device_put(cases._replace(points=floats(cases.points))), draws

    def _call(
        self, function: Callable[..., Any], number: int, z: Point, *more: bool
    ) -> tuple[Any, np.ndarray]:
        """What `function` gives on the batch with this `number`, and that batch's draws."""
        cases, draws = self._batch(number)
        arguments = self.goal, self.runs, cases, self._key, floats(self.space.values(z)), *more
        found = self._journal.call(
            lambda *_: function(*arguments),
            (),
            (function.__name__, number, arguments[4]),
            lambda *_: shapes_of(function, *arguments),
        )
        return jax.device_get(found), draws

    def measure(self, z: Point, batches: Iterable[int]) -> Measured:
        """The rows at `z`, on the batches with these numbers."""
        parts = [self._call(rows_at, number, z) for number in batches]
        (by_case, errors, faults), draws = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return Measured(by_case.astype(float), draws, self._noise(errors), faults)

    def _noise(self, errors: np.ndarray) -> Rows:
        noise = np.sqrt((errors.astype(float) ** 2).sum(axis=0)) / len(errors)
        paths = len(errors) * self.runs.paths if self.runs.random else len(self._order)
        # A share of the paths moves in whole paths, and has an error even where it is zero.
        return np.where(self.goal.events, np.maximum(noise, 0.4 / paths), noise)

    def slopes(self, z: Point) -> Slopes:
        """The objective, and by how much each limit is broken, on a batch that is new."""
        if has_jumps(self.runs):
            low, high, _ = self.space.box
            margin = np.minimum(_INSIDE, (high - low) / 2)
            z = np.clip(z, low + margin, high - margin)
        number = next(self._next_batch)
        (by_case, errors, gradients), _ = self._call(slopes_at, number, z, self._forward)
        between = _error_of_mean(by_case) if self.batches_of_draws > 1 else 0
        return Slopes(
            values=by_case.mean(axis=0) - np.append(0, self.most),
            errors=np.maximum(self._noise(errors), between),
            gradients=gradients * self.space.unit,
        )
