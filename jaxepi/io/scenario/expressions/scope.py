"""What the names in a scenario's expressions stand for."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
from jaxtyping import Array, Float

from jaxepi.calibration.observations.base import Snapshot
from jaxepi.errors import located
from jaxepi.models.flows import State
from jaxepi.numerics.arrays import Time, floats
from jaxepi.numerics.interpolation import Interpolant

from .evaluation import evaluate
from .parser import Expression

Evaluator = Callable[[Expression], Float[Array, "..."]]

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
    """

    definitions: Definitions
    covariates: tuple[str, ...]
    changing: tuple[str, ...]
    groups: int
    guard: bool

    def reached(self, expression: Expression) -> set[str]:
        """Every name that `expression` uses, directly or through definitions."""
        return reached(expression, self.definitions)


class Scope(eqx.Module):
    """The values of the parameters and the covariates, with the definitions that use them."""

    parameters: dict[str, Float[Array, "..."]]
    covariates: Interpolant | None
    vocabulary: Vocabulary = eqx.field(static=True)

    def evaluator(
        self, t: Time, state: State | None = None, total: Callable[[str], Array] | None = None
    ) -> Evaluator:
        """Evaluates expressions at one time and state, computing each definition at most once.

        Args:
            state: the values of compartments, delays, drivers and curves.
            total: gives what passed through a flow since the previous observation.
        """
        vocabulary = self.vocabulary
        known = {"pi": floats(math.pi), "t": floats(t)} | self.parameters | (state or {})
        if self.covariates is not None:
            known |= dict(zip(vocabulary.covariates, self.covariates(t), strict=True))
        done: set[str] = set()

        def lookup(kind: str, name: str) -> Array:
            return total(name) if kind == "total" and total else known[name]

        def compute(expression: Expression) -> Array:
            return evaluate(expression, lookup, vocabulary.groups, vocabulary.guard)

        def value(expression: Expression) -> Array:
            needed = vocabulary.reached(expression) - done
            for name, definition in vocabulary.definitions:
                if name in needed:
                    with located(f"define.{name}"):
                        known[name] = compute(definition)
                    done.add(name)
            return compute(expression)

        return value


class Bound(eqx.Module):
    """An expression with its scope, as an observation, an outcome or an event calls it."""

    scope: Scope
    expression: Expression = eqx.field(static=True)

    def __call__(self, at: Snapshot | Time, state: State | None = None) -> Float[Array, "..."]:
        if isinstance(at, Snapshot):
            return self.scope.evaluator(at.t, at.state, at.total)(self.expression)
        return self.scope.evaluator(at, state)(self.expression)
