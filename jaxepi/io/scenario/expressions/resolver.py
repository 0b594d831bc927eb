"""The value of each quantity of a scenario, for one set of the problem's values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, located
from jaxepi.models.selection import Values
from jaxepi.numerics.arrays import Time, floats

from .parser import Expression
from .quantities import Quantity
from .scope import Bound, Scope

Constants = dict[str, tuple[float, ...]]
"""Numbers that are settled at load, by dotted key."""


@dataclass(frozen=True)
class Resolver:
    """Gives what stands at a dotted key, whether it was written as numbers or as an expression.

    Attributes:
        origin: the start of the run.
        curves: the names that are known functions of time. Their tables add them as they are built.
    """

    values: Values
    quantities: Mapping[str, Quantity]
    expressions: Mapping[str, Expression]
    scope: Scope
    origin: Time
    curves: dict[str, Callable[[Time], Float[Array, "*groups"]]] = field(default_factory=dict)

    def setting(self, key: str, t: Time | None = None) -> Float[Array, "..."]:
        """The numbers at `key`, at time `t` or else at the start."""
        if key in self.values:
            return self.values[key]
        if key in self.expressions:
            with located(key):
                return self._evaluate(self.expressions[key], self.origin if t is None else t)
        if items := self.quantities[key].items():
            return _stacked(key, [self.setting(item.key, t) for item in items])
        return floats(self.quantities[key].given)

    def optional(self, key: str) -> Float[Array, "..."] | None:
        """As `setting`, or `None` if the table leaves `key` out."""
        return self.setting(key) if key in self.quantities else None

    def function(self, key: str) -> Bound:
        """The expression at `key`, as a function of the time and the state."""
        return Bound(self.scope, self.expressions[key])

    def formula(self, key: str) -> Float[Array, "..."] | Bound:
        """The numbers at `key`, or its `function` if it is an expression."""
        return self.values[key] if key in self.values else self.function(key)

    def number_or_function(self, key: str) -> Float[Array, "..."] | Bound:
        """As `formula`, but an expression of parameters alone gives numbers, which get checked."""
        vocabulary = self.scope.vocabulary
        used = vocabulary.reached(self.expressions[key]) if key in self.expressions else set()
        return self.function(key) if used & set(vocabulary.changing) else self.setting(key)

    def _evaluate(self, expression: Expression, t: Time) -> Float[Array, "..."]:
        used = self.scope.vocabulary.reached(expression)
        curves = {name: curve(t) for name, curve in self.curves.items() if name in used}
        return self.scope.evaluator(t, curves)(expression)


def _stacked(key: str, items: list[Float[Array, "..."]]) -> Float[Array, "items ..."]:
    shapes = [item.shape for item in items]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise InputError(
            f"the items of {key} have the shapes {shapes}. Give numbers, or lists of equal length."
        ) from error
    return jnp.stack([jnp.broadcast_to(item, shape) for item in items])
