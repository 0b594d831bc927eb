"""Known functions of time, whose values and times both have gradients."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.flows import State
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import (
    Scalar,
    Time,
    fixed_length,
    floats,
    is_traced,
    nan_unless,
    require_finite,
    require_positive,
)
from jaxepi.numerics.splines import second_derivatives
from jaxepi.numerics.tracing.switches import continuous

from .base import AbstractComponent, ModelContext, Stops
from .driver import offered


class AbstractCurve(AbstractComponent):
    """A function of time, which a model's rates read from `state` under its name.

    A subclass implements `__call__`. If its values jump, it must also keep them in a slot and
    change that at its stops, as `StepCurve` does.

    Attributes:
        at: increasing times.
        values: one for each time, or a row of groups for each.
        period: the curve repeats with it, before its times and after. These must then lie within
            one period. It has no gradient.

    Example:
        ```python
        class Wave(jaxepi.AbstractCurve):
            def __call__(self, t):
                return self.values[0] + self.values[1] * jax.numpy.cos(t - self.at[0])


        model.with_components(recruitment=Wave(at=[0, 1], values=[10, 2]))
        ```
    """

    timed: ClassVar[bool] = True
    at: Array = eqx.field(converter=floats)
    values: Array = eqx.field(converter=floats)
    period: float | None = eqx.field(
        default=None, static=True, kw_only=True, converter=fixed_length
    )

    def __check_init__(self) -> None:
        if self.at.ndim != 1 or len(self.at) < 2:
            raise InputError("at needs at least two times. For a constant, use a parameter.")
        if self.values.ndim > 2 or self.values.shape[:1] != self.at.shape:
            raise InputError(
                f"values has shape {self.values.shape}, for {len(self.at)} times. Give one value "
                "for each time."
            )
        require_finite("at", self.at)
        require_finite("values", self.values)
        if self.period is not None:
            require_positive("period", self.period)
        if not is_traced(self.at):
            _check_order(np.asarray(self.at, dtype=float), self.period)

    @abc.abstractmethod
    def __call__(self, t: Time) -> Array:
        """The value at time `t`: a number, or one per group."""

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: self(t)}

    def group_values(self) -> dict[str, Array]:
        return {"values": self.values[0]}

    def stops(self) -> Stops:
        return Stops(self.at, every=self.period, endless=True, knots=True)

    def repeats_every(self) -> float | None:
        return self.period

    def _table(self) -> tuple[Float[Array, " knots"], Float[Array, "knots columns"]]:
        """The knots and their values. A period closes them with the first one again."""
        knots = self.at
        values = self.values.reshape(len(knots), -1)
        if self.period is not None:
            knots = jnp.append(knots, knots[0] + self.period)
            values = jnp.concatenate([values, values[:1]])
        # A fit or a sweep can put the times out of order, and no curve then stands for them.
        return knots, nan_unless((jnp.diff(knots) > 0).all(), values)

    def _locate(self, knots: Array, t: Time) -> tuple[Array, Scalar]:
        """The index of the interval in which `t` lies, and the share of it that has passed."""
        if self.period is not None:
            t = knots[0] + (t - knots[0]) % self.period
        piece = jnp.sum(knots[1:-1] <= t)
        share = (t - knots[piece]) / (knots[piece + 1] - knots[piece])
        return piece, jnp.where(share < 0, 0, jnp.where(share >= 1, 1, share))


def _check_order(times: np.ndarray, period: float | None) -> None:
    if (np.diff(times) <= 0).any():
        late = int(np.argmax(np.diff(times) <= 0))
        raise InputError(
            f"at has {times[late + 1]:g} after {times[late]:g}. Put the times in increasing "
            "order, and give each once."
        )
    if period is not None and times[-1] - times[0] >= period:
        raise InputError(
            f"at runs from {times[0]:g} to {times[-1]:g}, and period is {period:g}. Give the times "
            "of one period, without the one at which the first value returns."
        )


class StepCurve(AbstractCurve):
    """Holds each value from its time on. Without a period, the first also holds before its time.

    A path keeps the present value in its state and changes it at the stops, so that no stage of
    a solver can read the value from the wrong side of a step.

    Example:
        ```python
        model.with_components(recovery=jaxepi.StepCurve(at=[0, 30], values=[0.2, 0.3]))
        ```
    """

    def __call__(self, t: Time) -> Array:
        knots, values = self._table()
        piece, share = self._locate(knots, t)
        return offered(values[piece + (share == 1)])

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(f"curve:{site.name}", (self.values[0].size,), Role.record),)

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: offered(y[f"curve:{site.name}"])}

    def rest(self, site: ModelContext, t: Time) -> State:
        return {f"curve:{site.name}": jnp.atleast_1d(self(t))}

    def stops(self) -> Stops:
        return Stops(self.at, every=self.period, endless=True)

    def jump(self, site: ModelContext, t: Time, y: State, which: Array) -> State:
        return {f"curve:{site.name}": self._table()[1][which]}


class LinearCurve(AbstractCurve):
    """Straight between its times. Without a period, it is constant beyond them."""

    @continuous
    def __call__(self, t: Time) -> Array:
        knots, values = self._table()
        piece, share = self._locate(knots, t)
        return offered(values[piece] + share * (values[piece + 1] - values[piece]))


class SplineCurve(AbstractCurve):
    """The natural cubic spline through its values, or with a period the periodic one.

    Without a period, it is constant beyond its times. It can overshoot between them, and so go
    below zero: for a rate, let it stand for the logarithm.

    Example:
        ```python
        jaxepi.SplineCurve(at=[0, 91, 182, 273], values=[1.2, 1.0, 0.8, 1.0], period=365)
        ```
    """

    @continuous
    def __call__(self, t: Time) -> Array:
        knots, values = self._table()
        curvatures = second_derivatives(knots, values, periodic=self.period is not None)
        piece, share = self._locate(knots, t)
        rest = 1 - share
        straight = rest * values[piece] + share * values[piece + 1]
        cubic = (rest**3 - rest) * curvatures[piece] + (share**3 - share) * curvatures[piece + 1]
        return offered(straight + (knots[piece + 1] - knots[piece]) ** 2 / 6 * cubic)
