"""Models and extensions as a user of the second release wrote them. They must never be adapted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxepi


def array(default):
    return eqx.field(default=default, converter=jnp.asarray)


class SIR(jaxepi.AbstractModel):
    """In individuals. A component can take the place of either rate."""

    compartments = ("S", "I", "R")
    infected = ("I",)
    beta: jax.Array = array(0.02)
    recovery: jax.Array = array(0.5)

    def flows(self, t, state):
        return [
            jaxepi.Flow("infection", "S", "I", self.beta * state["S"] * state["I"], True),
            jaxepi.Flow("recovery", "I", "R", self.recovery * state["I"]),
        ]


class Forced(jaxepi.AbstractModel):
    """Its transmission is multiplied by `forcing(t)`."""

    compartments = ("S", "I")
    infected = ("I",)
    forcing: object = eqx.field(static=True)
    beta: jax.Array = array(0.02)
    day: jax.Array = array(0.45)

    def flows(self, t, state):
        incidence = self.beta * self.forcing(self, t) * state["S"] * state["I"]
        return [
            jaxepi.Flow("infection", "S", "I", incidence, True),
            jaxepi.Flow("recovery", "I", "S", 0.5 * state["I"]),
        ]


def seasons(model, t):
    return 1 + 0.5 * jnp.cos(2 * jnp.pi * t)


def lockdown(model, t):
    return jnp.where(t < model.day, 1.0, 0.3)


class Towns(jaxepi.AbstractModel):
    """Two groups, with births, both kinds of route, and two flows that share their noise."""

    compartments = ("S", "I")
    infected = ("I",)
    groups = 2

    def flows(self, t, state):
        shares = np.array([[0.25, 0.5], [0.75, 0.5]])
        incidence = 0.02 * state["S"] * state["I"]
        return [
            jaxepi.Flow("birth", None, "S", jnp.array([3.0, 1.0])),
            jaxepi.Flow("infection", "S", "I", incidence, True, brownian="weather"),
            jaxepi.Flow("removal", "I", None, 0.5 * state["I"], brownian="weather"),
            jaxepi.Flow("ageing", "S", "S", 0.2 * state["S"], route="next"),
            jaxepi.Flow("travel", "I", "I", 0.4 * state["I"], route=shares),
        ]


class Squared(jaxepi.AbstractDriver):
    """The square of a standard Ornstein–Uhlenbeck process."""

    reversion: jax.Array = array(0.5)

    def stationary(self, normal, scale):
        return scale * normal

    def transition(self, x, dt, normal, scale):
        kept = jnp.exp(-self.reversion * dt)
        return kept * x + jnp.sqrt(1 - kept**2) * scale * normal

    def value(self, x):
        return x**2

    def coordinate(self, value):
        return jnp.sqrt(value)


class Wave(jaxepi.AbstractCurve):
    def __call__(self, t):
        return self.values[0] + self.values[1] * jnp.cos(t - self.at[0])


class Imports(jaxepi.AbstractNoise):
    def channels(self, state, flows, centre):
        link = jaxepi.Link(source=None, target="S", flow=None, route=None)
        return [jaxepi.Channel(link=link, amplitude=0.1 * state["I"], slope=None, brownian=None)]


class FewestSusceptible(jaxepi.AbstractOutcome):
    def init(self):
        return np.inf

    def update(self, seen, dynamics, t, y):
        return jnp.minimum(seen, y["S"].sum())

    def finish(self, seen, times, path):
        return seen


class Laplace(jaxepi.AbstractObservation):
    counts = False
    scale: jax.Array = array(2.0)

    def log_density(self, y, snapshot):
        return -jnp.abs(y - self.expected(snapshot)) / self.scale - jnp.log(2 * self.scale)

    def spread(self, snapshot):
        return self.scale

    def sample(self, generator, mean, spread):
        return generator.laplace(mean, spread)

    def gaussian(self, y, snapshot):
        return y - self.expected(snapshot), 2 * self.scale**2, jnp.zeros(())


class Quiet(jaxepi.AbstractCriterion):
    """The stationary sd of I stays below 1."""

    name = "quiet"
    exact = True

    def margin(self, model, initial, *, scale, key, start):
        found = jaxepi.stationary_fluctuations(model.with_noise_scale(scale), initial)
        return jaxepi.Margin.of(found.sd["I"].sum() ** 2 - 1)
