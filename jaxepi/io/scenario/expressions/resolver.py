"""The value of each quantity of a scenario, for one set of the problem's values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, located
from jaxepi.models.axes import MatrixAlong, owners
from jaxepi.models.selection import Values
from jaxepi.numerics.arrays import Time, floats

from .parser import Expression
from .placements import by_length
from .quantities import Quantity, RunsOver
from .scope import Bound, Evaluator, Scope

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
        """The numbers at `key`, at time `t` or else at the start, spread over any axes."""
        if key in self.expressions:
            with located(key):
                found = self._evaluator(key, self.origin if t is None else t)(self.expressions[key])
        elif key in self.values:
            found = self.values[key]
        elif items := self.quantities[key].items():
            found = _stacked(key, [self.setting(item.key, t) for item in items])
        else:
            found = floats(self.quantities[key].given)
        by_group = {RunsOver.GROUPS: 1, RunsOver.ITEMS_THEN_GROUPS: 2}.get(
            self.quantities[key].axes
        )
        return self.spread(key, found) if found.ndim == by_group else found

    def spread(
        self, key: str, values: Float[Array, "*items labels"]
    ) -> Float[Array, "*items groups"]:
        """From a last dimension that is as long as one axis, to one over all the groups."""
        axes = self.scope.vocabulary.axes
        if axes is None or values.shape[-1] in (1, len(axes)):
            return values
        remedy = 'State it under [parameters] as { axis = "…", values = […] }, and name it here.'
        along = by_length(key, values.shape[-1:], axes, remedy).axes or ()
        return values[..., owners(along, len(axes), axes)]

    def matrix(self, key: str) -> Float[Array, "..."] | MatrixAlong:
        """The matrix at `key`, which knows its axis if it is built from parameters that do."""
        if key not in self.expressions:
            return self.setting(key)
        with located(key):
            return self._evaluator(key, self.origin).or_matrix(self.expressions[key])

    def optional(self, key: str) -> Float[Array, "..."] | None:
        """As `setting`, or `None` if the table leaves `key` out."""
        return self.setting(key) if key in self.quantities else None

    def function(self, key: str) -> Bound:
        """The expression at `key`, as a function of the time and the state."""
        return Bound(self.scope, self.expressions[key])

    def formula(self, key: str) -> Float[Array, "..."] | Bound:
        """The numbers at `key`, or its `function` if it is an expression."""
        return self.setting(key) if key in self.values else self.function(key)

    def number_or_function(self, key: str) -> Float[Array, "..."] | Bound:
        """As `formula`, but an expression of parameters alone gives numbers, which get checked."""
        vocabulary = self.scope.vocabulary
        used = vocabulary.reached(self.expressions[key]) if key in self.expressions else set()
        return self.function(key) if used & set(vocabulary.changing) else self.setting(key)

    def _evaluator(self, key: str, t: Time) -> Evaluator:
        used = self.scope.vocabulary.reached(self.expressions[key])
        curves = {name: curve(t) for name, curve in self.curves.items() if name in used}
        return self.scope.evaluator(t, curves)


def _stacked(key: str, items: list[Float[Array, "..."]]) -> Float[Array, "items ..."]:
    shapes = [item.shape for item in items]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise InputError(
            f"the items of {key} have the shapes {shapes}. Give numbers, or lists of equal length."
        ) from error
    return jnp.stack([jnp.broadcast_to(item, shape) for item in items])
