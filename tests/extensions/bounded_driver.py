"""A driver from outside the package: a parameter that stays between two bounds."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxepi


def _array():
    return eqx.field(converter=lambda value: jnp.asarray(value, dtype=float))


class Bounded(jaxepi.AbstractDriver):
    """low + (high − low)·Φ(x), where x is an Ornstein–Uhlenbeck process about `centre`."""

    low: jax.Array = _array()
    high: jax.Array = _array()
    centre: jax.Array = _array()
    reversion: jax.Array = _array()
    sigma: jax.Array = _array()

    def stationary(self, normal, scale):
        return self.centre + scale * self.sigma / jnp.sqrt(2 * self.reversion) * normal

    def transition(self, x, dt, normal, scale):
        kept = jnp.exp(-self.reversion * dt)
        fresh = self.stationary(normal, scale) - self.centre
        lost = -jnp.expm1(-2 * self.reversion * dt)
        return self.centre + kept * (x - self.centre) + jnp.sqrt(lost) * fresh

    def value(self, x):
        return self.low + (self.high - self.low) * jax.scipy.special.ndtr(x)

    def coordinate(self, value):
        return jax.scipy.special.ndtri((value - self.low) / (self.high - self.low))
