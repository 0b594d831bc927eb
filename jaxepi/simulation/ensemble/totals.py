"""Outcomes that add up over a run: weighted totals of flows, and integrals over time."""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi.errors import InputError
from jaxepi.models.axes import as_by_group, owners
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, total_key
from jaxepi.numerics.arrays import Numbers, Scalar, floats, replaced

from .outcomes import AbstractOutcome, Quantity, by_group

Total = Callable[[str], Array]
"""Gives what has passed through a flow since the start, by group."""


class _AbstractSum(AbstractOutcome):
    """An outcome that is added up over all the groups, or over some of their axes.

    Attributes:
        by_group: `True` keeps one number for each group, and the name of an axis, or several, one
            for each of their levels.
    """

    by_group: bool | str | tuple[str, ...] = eqx.field(
        default=False, static=True, kw_only=True, converter=as_by_group
    )
    _shape: tuple[int, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def _parts(self, dynamics: Dynamics, t: Scalar, y: State, total: Total) -> Array:
        """Its quantity, before anything is added up."""

    def _value(self, dynamics: Dynamics, t: Scalar, y: State, total: Total) -> Float[Array, "..."]:
        parts = floats(self._parts(dynamics, t, y, total))
        if not self.by_group:
            return parts.sum()
        if self.by_group is True and parts.ndim == 1:
            return parts
        if parts.shape != (dynamics.groups,):
            raise InputError(
                f"an outcome by group has the shape {parts.shape}, and there are {dynamics.groups}"
                " groups. Give one value for each, or remove by_group."
            )
        levels = owners(self.by_group, dynamics.groups, dynamics.axes)
        return jax.ops.segment_sum(parts, levels, int(levels.max()) + 1)

    def _probed(self, dynamics: Dynamics) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """The shape of its value, and the flows whose totals it asks for."""
        asked = {}

        def total(flow: str) -> Array:
            return asked.setdefault(flow, jnp.ones(dynamics.groups))

        shape = jax.eval_shape(
            lambda: self._value(dynamics, floats(dynamics.origin), dynamics.start(), total)
        ).shape
        return shape, tuple(asked)


class AtEnd(_AbstractSum):
    """A quantity at the end of the run, which may weigh the totals of flows.

    Attributes:
        of: a function of the time, the state and `total`, where `total(flow)` is what has passed
            through that flow since the start, by group.

    Example:
        ```python
        deaths = jaxepi.AtEnd(lambda t, state, total: 0.01 * total("infection"))
        jaxepi.simulate(model, initial, [0, 30], outcomes={"deaths": deaths}, **quick).outcomes
        ```
    """

    of: Callable[[Scalar, State, Callable[[str], Array]], Numbers]

    def _parts(self, dynamics: Dynamics, t: Scalar, y: State, total: Total) -> Array:
        return floats(self.of(t, dynamics.view(t - dynamics.origin, y), total))

    def totals(self, dynamics: Dynamics) -> tuple[str, ...]:
        return self._probed(dynamics)[1]

    def for_run(self, dynamics: Dynamics, exact: bool) -> Self:
        return replaced(self, _shape=self._probed(dynamics)[0])

    def init(self) -> Array:
        return jnp.zeros(self._shape)

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> Array:
        return self._value(dynamics, t, y, lambda flow: y[total_key(flow)])

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen


class Integral(_AbstractSum):
    """The integral of `of` over the run, such as days in bed or the cost of a measure.

    It takes the trapezium rule over the steps, and both sides of every stop.

    Attributes:
        of: a compartment, several, or a function of time and state. By default it is all the
            infected.

    Example:
        ```python
        outcomes = {"days ill": jaxepi.Integral("I")}
        jaxepi.simulate(model, initial, [0, 30], outcomes=outcomes, **quick).outcomes
        ```
    """

    of: Quantity = None
    _held: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(
        default=(), static=True, kw_only=True, repr=False
    )
    """If paths go from event to event, the key and the shape of each array of the state."""

    def _parts(self, dynamics: Dynamics, t: Scalar, y: State, total: Total) -> Array:
        return by_group(self.of, dynamics, t, y)

    def for_run(self, dynamics: Dynamics, exact: bool) -> Self:
        held = tuple((slot.key, slot.shape) for slot in dynamics.layout.slots) if exact else ()
        return replaced(self, _shape=self._probed(dynamics)[0], _held=held)

    def init(self) -> tuple[Array, Scalar, Array, State]:
        """The integral so far, and the time, the value and any held state at the last look."""
        held = {key: jnp.zeros(shape) for key, shape in self._held}
        return jnp.zeros(self._shape), floats(jnp.inf), jnp.zeros(self._shape), held

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> PyTree:
        integral, last, before, held = seen

        def value(t: Scalar, y: State) -> Array:
            return self._value(dynamics, t, y, lambda flow: y[total_key(flow)])

        begun = jnp.isfinite(last)
        last = jnp.where(begun, last, t)
        now = value(t, y)
        mean = (before + now) / 2
        if held:
            # The state jumped at t, so only the time has changed since the last look.
            still = {
                key: jnp.where(begun, held[key], x) if key in held else x for key, x in y.items()
            }
            mean = (before + 4 * value((last + t) / 2, still) + value(t, still)) / 6
            held = {key: y.get(key, x) for key, x in held.items()}
        return integral + (t - last) * mean, t, now, held

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen[0]
