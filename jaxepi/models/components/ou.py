"""Ornstein–Uhlenbeck drivers, whose transitions are Gaussian and known exactly."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.numerics.arrays import (
    Scalar,
    Time,
    floats,
    require_finite,
    require_nonnegative,
    require_positive,
    safe_sqrt,
)

from .driver import AbstractDriver


class _AbstractReverting(AbstractDriver):
    """dx = reversion (centre − x) dt + sigma dW."""

    sigma: eqx.AbstractVar[Array]
    centre: eqx.AbstractVar[Array]

    def __check_init__(self) -> None:
        require_positive("reversion", self.reversion)
        require_nonnegative("sigma", self.sigma)

    def stationary(self, normal: Array, scale: Scalar) -> Array:
        return self.centre + scale * self.sigma / jnp.sqrt(2 * self.reversion) * normal

    def transition(self, x: Array, dt: Time, normal: Array, scale: Scalar) -> Array:
        forgotten = -jnp.expm1(-self.reversion * dt)
        unit_variance = -jnp.expm1(-2 * self.reversion * dt) / (2 * self.reversion)
        sd = scale * self.sigma * safe_sqrt(unit_variance)
        return x + forgotten * (self.centre - x) + sd * normal


class OrnsteinUhlenbeck(_AbstractReverting):
    """A parameter with dx = reversion (mean − x) dt + sigma dW. It can become negative.

    Attributes:
        reversion: the rate θ at which it returns to its mean.
        mean: its long-run mean.
        sigma: its noise. The stationary variance is σ²/(2θ).

    Example:
        ```python
        model.with_components(recruitment=jaxepi.OrnsteinUhlenbeck(0.1, mean=10, sigma=0.5))
        ```
    """

    reversion: Array = eqx.field(converter=floats)
    mean: Array = eqx.field(converter=floats)
    sigma: Array = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        require_finite("mean", self.mean)

    @property
    def centre(self) -> Array:
        return self.mean


class LogOrnsteinUhlenbeck(_AbstractReverting):
    """A positive parameter, whose logarithm is an Ornstein–Uhlenbeck process.

    Attributes:
        reversion: the rate θ at which the logarithm returns to log `median`.
        median: its long-run median. Its mean is higher, by the factor exp(σ²/(4θ)).
        sigma: the noise on the logarithm.
    """

    reversion: Array = eqx.field(converter=floats)
    median: Array = eqx.field(converter=floats)
    sigma: Array = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        require_positive("median", self.median)
        if self.initial is not None:
            require_positive("initial", self.initial)

    @property
    def centre(self) -> Array:
        return jnp.log(self.median)

    def value(self, x: Array) -> Array:
        return jnp.exp(x)

    def coordinate(self, value: Array) -> Array:
        return jnp.log(value)
