"""A criterion's margin and threshold as functions of chosen values, for searches on the host."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import floats, replaced
from jaxepi.runtime.batches import in_batches
from jaxepi.runtime.journal import Store
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.threshold import check_criterion
from jaxepi.stability.search.recording import recording

from .sensitivity import differentiate

Entries = Float[np.ndarray, " entries"]
"""A number for each entry of the chosen values."""

_ROUGH_TOLERANCE = 0.05
"""Loose enough for a search to stop after one round. It gives a sign and a direction."""


def rough(criterion: AbstractCriterion) -> AbstractCriterion:
    """A subclass may have an __init__ of its own, so this is a copy, and not built again."""
    return replaced(criterion, tolerance=_ROUGH_TOLERANCE)


class Evaluation(NamedTuple):
    """A value with its standard error and its gradient. NaN where it does not exist."""

    value: float
    error: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class MarginFunction:
    """Evaluates a criterion at values of the chosen names, with fresh paths each time.

    Attributes:
        problem: holds the values that are not chosen.
        chosen: lays the chosen values out as one vector.
        start: that vector in the model as given.
    """

    def __init__(
        self,
        model: AbstractModel | AbstractProblem,
        criterion: AbstractCriterion,
        initial: Initial | None,
        names: Sequence[str],
        key: PRNGKeyArray | None,
        checkpoint: Store | None = None,
    ) -> None:
        self.problem = as_problem(model, initial, varied=names)
        setup = self.problem.setup()
        check_criterion(setup.model, criterion, setup.initial)
        self.problem.require_variable(names)
        self.chosen = Selection(names, self.problem.values)
        self.start = self.chosen.known(self.problem.values)
        self._criterion = criterion
        self._rough = rough(criterion)
        self._checkpoint = checkpoint
        self._key = key
        self._calls = itertools.count()

    def at(self, x: Entries) -> AbstractProblem:
        """The problem with the chosen values set to `x`."""
        return self.problem.updated(self.chosen.put(self.problem.values, floats(x)))

    def margin(self, x: Entries, *, rough: bool = False, scale: float = 1.0) -> Evaluation:
        """The margin at `scale` times the noise. A `rough` one takes the least effort."""
        criterion = self._rough if rough else self._criterion
        start = floats(self.problem.origin)
        compute = partial(criterion.margin, scale=floats(scale), key=self._next_key(), start=start)
        with recording(self._checkpoint):
            found, gradient, _ = differentiate(self.at(x), self.chosen, compute)
        return Evaluation(float(found.value), float(found.standard_error), gradient)

    def margins(self, xs: Float[np.ndarray, "points entries"]) -> list[Evaluation]:
        """`margin` at many values by one program, for a criterion that is exact.

        The values are not checked.
        """
        shared = self.problem, self.chosen, self._criterion, self._next_key()
        (values, errors), gradients = in_batches(_margin_at, shared, xs)
        return list(map(Evaluation, values.tolist(), errors.tolist(), gradients.astype(float)))

    def threshold(self, x: Entries, *, rough: bool = False) -> Evaluation:
        """The scale of the noise at the threshold. A `rough` one takes the least effort."""
        criterion = self._rough if rough else self._criterion
        start = floats(self.problem.origin)
        compute = partial(criterion.threshold, key=self._next_key(), start=start, progress=None)
        with recording(self._checkpoint):
            found, gradient, _ = differentiate(self.at(x), self.chosen, compute)
        return Evaluation(float(found.scale), float(found.standard_error), gradient)

    def _next_key(self) -> PRNGKeyArray | None:
        return None if self._key is None else jax.random.fold_in(self._key, next(self._calls))


def _margin_at(
    shared: tuple[AbstractProblem, Selection, AbstractCriterion, PRNGKeyArray | None], x: Array
) -> tuple[tuple[Array, Array], Array]:
    problem, chosen, criterion, key = shared

    def margin(x: Array) -> tuple[Array, Array]:
        setup = problem.build(chosen.put(problem.values, x))
        start = floats(problem.origin)
        found = criterion.margin(setup.model, setup.initial, scale=floats(1), key=key, start=start)
        return found.value, found.standard_error

    return jax.value_and_grad(margin, has_aux=True)(x)


def verdicts_differ(one: float, other: float) -> bool:
    """Whether both margins exist, and just one is stable. A margin of exactly zero is not."""
    return bool(one < 0 <= other or other < 0 <= one)
