"""Random parameters that move by an exact, smooth transition."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.axes import ByGroup, as_by_group
from jaxepi.models.flows import State
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import (
    Scalar,
    Time,
    array_fields,
    epsilon,
    floats,
    is_traced,
    optional_floats,
    require_finite,
)
from jaxepi.numerics.tracing.switches import continuous

from .base import AbstractComponent, ModelContext, Normals, RelaxationRates, Transition


def driver_key(name: str) -> str:
    """The key of a driver's slot in a state."""
    return f"driver:{name}"


def offered(values: Array) -> Array:
    """`values` as rates read them: a plain number if all groups share one."""
    return values[0] if len(values) == 1 else values


class AbstractDriver(AbstractComponent):
    """A random parameter, which a model's rates read from `state` under its name.

    A subclass gives its `stationary` law, its `transition` and its `reversion`. All act entry by
    entry on a coordinate x, of which the parameter is `value(x)`. They must be smooth, because
    gradients and the Kalman filter pass through them. An array field called `sigma` counts as a
    noise intensity. To start from `initial`, one that defines `value` needs `coordinate` too.

    Attributes:
        reversion: the rate at which it forgets its past, or zero if it never does.
        initial: its value at the start. By default that is drawn from the stationary law.
        by_group: each group has its own, independent path. By default all share one. If it names
            axes, each of their levels has one.

    Example:
        ```python
        class Squared(jaxepi.AbstractDriver):
            # The square of a standard Ornstein–Uhlenbeck process.
            reversion: jax.Array

            def stationary(self, normal, scale):
                return scale * normal

            def transition(self, x, dt, normal, scale):
                kept = jax.numpy.exp(-self.reversion * dt)
                return kept * x + jax.numpy.sqrt(1 - kept**2) * scale * normal

            def value(self, x):
                return x**2

            def coordinate(self, value):
                return jax.numpy.sqrt(value)


        model.with_components(recruitment=Squared(jax.numpy.array(0.1)))
        ```
    """

    random: ClassVar[bool] = True
    reported: ClassVar[bool] = True
    reversion: eqx.AbstractVar[Array]
    initial: Array | None = eqx.field(default=None, converter=optional_floats, kw_only=True)
    by_group: ByGroup = eqx.field(default=False, static=True, kw_only=True, converter=as_by_group)

    def __check_init__(self) -> None:
        if (initial := self.initial) is None:
            return
        require_finite("initial", initial)
        start = self.value(self.coordinate(initial))
        if not is_traced(start) and not np.allclose(start, initial, rtol=epsilon() ** 0.5):
            raise InputError(
                f"initial is {initial}, but value(coordinate(initial)) is {start}. Give a value"
                " that the driver can take. A driver that defines value must define its inverse,"
                " coordinate, too."
            )

    @abc.abstractmethod
    def stationary(self, normal: Array, scale: Scalar) -> Array:
        """A draw of x from its stationary law.

        Args:
            normal: standard normal variates.
            scale: the factor on the noise, which a threshold varies.
        """

    @abc.abstractmethod
    def transition(self, x: Array, dt: Time, normal: Array, scale: Scalar) -> Array:
        """A draw of x a time `dt` later. `normal` and `scale` are as in `stationary`."""

    def value(self, x: Array) -> Array:
        """The parameter at the coordinate x."""
        return x

    def coordinate(self, value: Array) -> Array:
        """The inverse of `value`."""
        return value

    def group_values(self) -> dict[str, Array]:
        return array_fields(self)

    def _size(self, site: ModelContext) -> int:
        differs = any(value.size > 1 for value in self.group_values().values())
        return site.groups if self.by_group or differs else 1

    def _as_slot(self, site: ModelContext, x: Array) -> State:
        return {driver_key(site.name): jnp.broadcast_to(x, (self._size(site),))}

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(driver_key(site.name), (self._size(site),), Role.environment),)

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: offered(continuous(self.value)(y[driver_key(site.name)]))}

    def draws(self, site: ModelContext) -> int:
        return site.copies(self.by_group)

    def rest(self, site: ModelContext, t: Time) -> State:
        return self._as_slot(site, self.stationary(jnp.zeros(1), floats(0)))

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        if self.initial is None:
            normals = site.of_groups(normals, self.by_group)
            return self._as_slot(site, self.stationary(normals, scale))
        return self._as_slot(site, self.coordinate(self.initial))

    def advance(self, site: ModelContext, y: State, transition: Transition) -> State:
        x = y[driver_key(site.name)]
        normals = site.of_groups(transition.normals, self.by_group)
        return self._as_slot(site, self.transition(x, transition.length, normals, transition.scale))

    def settings(self, site: ModelContext, reach: Scalar) -> list[State]:
        # Unequal reaches keep a difference between groups from hiding.
        normals = site.of_groups(jnp.linspace(1, 0.75, self.draws(site)), self.by_group)
        return [self._as_slot(site, self.stationary(sign * normals, reach)) for sign in (1, -1)]

    def pace(self) -> RelaxationRates:
        rates = floats(self.reversion)
        return RelaxationRates(slowest=rates.min(), fastest=rates.max())
