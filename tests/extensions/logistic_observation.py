"""An observation distribution from outside the package."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxepi


class Logistic(jaxepi.AbstractObservation):
    """Errors with the logistic distribution, whose tails are heavier than a normal one's."""

    width: jax.Array = eqx.field(converter=lambda value: jnp.asarray(value, dtype=float))

    def log_density(self, y, snapshot):
        error = (y - self.expected(snapshot)) / self.width
        return -error - 2 * jax.nn.softplus(-error) - jnp.log(self.width)

    def spread(self, snapshot):
        return self.width

    def sample(self, generator, mean, spread):
        return generator.logistic(mean, spread)

    def gaussian(self, y, snapshot):
        return y - self.expected(snapshot), (jnp.pi * self.width) ** 2 / 3, jnp.zeros(())
