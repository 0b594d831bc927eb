"""A geometric random walk, for a parameter that drifts without returning."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.flows import State
from jaxepi.numerics.arrays import (
    Scalar,
    Time,
    floats,
    require_nonnegative,
    require_positive,
    safe_sqrt,
)

from .base import ModelContext
from .driver import AbstractDriver, driver_key


class Walk(AbstractDriver):
    """A positive parameter with dx = sigma x dW in Itô's sense, so that it keeps its mean.

    Attributes:
        sigma: its noise.
        initial: its value at the start. It has no stationary law, so this must be given.

    Example:
        ```python
        model.with_components(recovery=jaxepi.Walk(sigma=0.02, initial=0.2))
        ```
    """

    sigma: Array = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        require_nonnegative("sigma", self.sigma)
        if self.initial is None:
            raise InputError("initial is missing, and a walk has no law to draw it from. Add it.")
        require_positive("initial", self.initial)

    @property
    def reversion(self) -> Array:
        return floats(0)

    def stationary(self, normal: Array, scale: Scalar) -> Array:
        """A walk has no stationary law, so its initial value stands in for a draw."""
        return jnp.log(floats(self.initial))

    def transition(self, x: Array, dt: Time, normal: Array, scale: Scalar) -> Array:
        sigma = scale * self.sigma
        return x - sigma**2 * dt / 2 + sigma * safe_sqrt(floats(dt)) * normal

    def value(self, x: Array) -> Array:
        return jnp.exp(x)

    def coordinate(self, value: Array) -> Array:
        return jnp.log(value)

    def settings(self, site: ModelContext, reach: Scalar) -> list[State]:
        """A walk reaches every value in time, so any two besides its start will do."""
        key = driver_key(site.name)
        start = self.rest(site, 0.0)[key]
        shift = jnp.where(self.sigma > 0, jnp.linspace(1, 0.75, len(start)), 0)
        return [{key: start + shift}, {key: start - shift}]
