"""What the names in a scenario's expressions stand for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.calibration.observations.base import Snapshot
from jaxepi.errors import InputError, located
from jaxepi.models.axes import Axes, MatrixAlong, owners
from jaxepi.models.flows import State
from jaxepi.numerics.arrays import Time, floats
from jaxepi.numerics.interpolation import Interpolant
from jaxepi.numerics.linalg.sparse import SparseMatrix

from . import axial
from .axial import Axial
from .evaluation import Value, evaluate
from .parser import Expression
from .placements import Placement

Definitions = tuple[tuple[str, Expression], ...]
"""The names in `[define]` with their expressions. Each comes after those that it uses."""


def reached(expression: Expression, definitions: Definitions) -> set[str]:
    """Every name that `expression` uses, directly or through `definitions`."""
    names = set(expression.mentions("name"))
    for name, definition in reversed(definitions):
        if name in names:
            names.update(definition.mentions("name"))
    return names


@dataclass(frozen=True)
class Vocabulary:
    """The part of a scope that does not change with the values.

    Attributes:
        covariates: the names of the interpolant's columns.
        changing: the names whose values change during a run, other than definitions.
        guard: whether any expression has a `where`.
        axes: those of the groups, if they have any.
        placements: how each name lies along those axes. Without any, only sparse matrices have one.
        beside: the names that stand for columns of the data, in an observation's row.
    """

    definitions: Definitions
    covariates: tuple[str, ...]
    changing: tuple[str, ...]
    groups: int
    guard: bool
    # Checkpoints know a vocabulary by its text, which these keys therefore stay out of.
    axes: Axes | None = field(default=None, repr=False)
    placements: tuple[tuple[str, Placement], ...] | None = field(default=None, repr=False)
    beside: tuple[str, ...] | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the groups."""
        return self.axes.shape if self.axes else (self.groups,)

    def reached(self, expression: Expression) -> set[str]:
        """Every name that `expression` uses, directly or through definitions."""
        return reached(expression, self.definitions)


class Scope(eqx.Module):
    """The values of the parameters and the covariates, with the definitions that use them.

    Attributes:
        pairs: for each sparse matrix among the `parameters`, where its entries lie.
    """

    parameters: dict[str, Float[Array, "..."]]
    covariates: Interpolant | None
    vocabulary: Vocabulary = eqx.field(static=True)
    pairs: dict[str, SparseMatrix] | None = None

    def evaluator(
        self, t: Time, state: State | None = None, total: Callable[[str], Array] | None = None
    ) -> "Evaluator":
        """Evaluates expressions at one time and state, computing each definition at most once.

        Args:
            state: the values of compartments, delays, drivers and curves.
            total: gives what passed through a flow since the previous observation.
        """
        return Evaluator(self, t, state or {}, total)


class Evaluator:
    """Call it with an expression, for a number or one for each group."""

    def __init__(
        self, scope: Scope, t: Time, state: State, total: Callable[[str], Array] | None
    ) -> None:
        self._scope = scope
        self._total = total
        self._placements = dict(scope.vocabulary.placements or ())
        self._given = {"pi": floats(math.pi), "t": floats(t)} | scope.parameters | state
        if scope.covariates is not None:
            names, axes = scope.vocabulary.covariates, scope.vocabulary.axes
            values = scope.covariates(t)
            if axes is not None and (along := self._placements.get(names[0])):
                values = values.reshape(len(names), -1)[
                    :, owners(along.axes or (), len(axes), axes)
                ]
            self._given |= dict(zip(names, values, strict=True))
        self._defined: dict[str, Value] = {}

    def __call__(self, expression: Expression) -> Float[Array, "..."]:
        value = self.along_axes(expression)
        return value.flat() if isinstance(value, Axial) else value

    def or_matrix(self, expression: Expression) -> Float[Array, "..."] | MatrixAlong:
        """The same, where a sparse matrix or one along an axis is allowed too."""
        value = self.along_axes(expression)
        if not isinstance(value, Axial):
            return value
        return value.flat() if value.place is None else value.operator()

    def along_axes(self, expression: Expression) -> Value:
        vocabulary = self._scope.vocabulary
        needed = vocabulary.reached(expression) - set(self._defined)
        for name, definition in vocabulary.definitions:
            if name in needed:
                with located(f"define.{name}"):
                    self._defined[name] = self._compute(definition)
        return self._compute(expression)

    def _compute(self, expression: Expression) -> Value:
        vocabulary = self._scope.vocabulary
        return evaluate(
            expression, self._lookup, vocabulary.groups, vocabulary.guard, vocabulary.axes
        )

    def _lookup(self, kind: str, name: str) -> Value:
        scope = self._scope
        axes = scope.vocabulary.axes
        if kind == "total" and self._total:
            return axial.narrowed(self._total(name), axes, None) if axes else self._total(name)
        if name in self._defined:
            return self._defined[name]
        value = self._given[name]
        placement = self._placements.get(name)
        pairs = (scope.pairs or {}).get(name)
        if axes is None:
            return value if pairs is None else Axial(value, scope.vocabulary.shape, 0, pairs)
        if name in scope.parameters:
            return Axial.of(value, placement, axes, pairs) if placement else value
        return axial.narrowed(value, axes, placement and placement.axes)


class Bound(eqx.Module):
    """An expression with its scope, as an observation, an outcome or an event calls it.

    Attributes:
        levels: if given, it has one value, at these levels of the axes. `None` takes all of one.
        adds: whether it is then added up over the axes that it has left. If not, it may have none.
        kept: the places of the axes that are not added up, but have a value for each level.
    """

    scope: Scope
    expression: Expression = eqx.field(static=True)
    levels: tuple[int | None, ...] | None = eqx.field(default=None, static=True)
    adds: bool | None = eqx.field(default=None, static=True)
    kept: tuple[int, ...] | None = eqx.field(default=None, static=True)

    def __call__(
        self,
        at: Snapshot | Time,
        state: State | None = None,
        total: Callable[[str], Array] | None = None,
    ) -> Float[Array, "..."]:
        if isinstance(at, Snapshot):
            vocabulary = self.scope.vocabulary
            read = vocabulary.reached(self.expression).intersection(vocabulary.beside or ())
            columns = {name: at[name] for name in sorted(read)}
            evaluator = self.scope.evaluator(at.t, at.state | columns, at.total)
        else:
            evaluator = self.scope.evaluator(at, state, total)
        if self.levels is None:
            return evaluator(self.expression)
        value = evaluator.along_axes(self.expression)
        part = axial.within(value, self.scope.vocabulary.shape, self.levels)
        if self.kept is not None:
            shape = self.scope.vocabulary.shape
            others = tuple(at for at in range(len(shape)) if at not in self.kept)
            return jnp.broadcast_to(part.sum(others), [shape[at] for at in self.kept]).ravel()
        if part.size > 1 and not self.adds:
            raise InputError(
                f'"{self.expression.text}" differs among the groups that are observed together.'
                " Give one value for them, or choose among them with the key group."
            )
        return part.sum()
