"""Models as a user of the release wrote them, with names that a later version might want too."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxepi


class Outbreak(jaxepi.AbstractModel):
    """`period` is the time for which one is infectious, and nothing about it is seasonal."""

    compartments = ("S", "I", "R")
    infected = ("I",)
    beta: jax.Array = eqx.field(converter=jnp.asarray)
    period: jax.Array = eqx.field(converter=jnp.asarray)

    def flows(self, t, state):
        incidence = self.beta * state["S"] * state["I"] / 1000
        return [
            jaxepi.Flow("infection", "S", "I", incidence, True, 0.1 * incidence),
            jaxepi.Flow(name="recovery", source="I", target="R", rate=state["I"] / self.period),
        ]


class OwnInit(jaxepi.AbstractModel):
    """Its `__init__` knows nothing of the fields of the base class."""

    compartments: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    contacts: jax.Array
    events: jax.Array
    drivers: int = eqx.field(static=True)
    period: float = eqx.field(static=True)

    def __init__(self, contacts, period):
        self.compartments = ("S", "I")
        self.infected = ("I",)
        self.contacts = jnp.asarray(contacts)
        self.events = jnp.asarray(0.5)
        self.drivers = len(contacts)
        self.period = period

    @property
    def groups(self):
        return self.drivers

    def flows(self, t, state):
        force = self.events * jaxepi.mix(matrix=self.contacts, values=state["I"])
        return [
            jaxepi.Flow("infection", "S", "I", force * state["S"], infection=True),
            jaxepi.Flow("recovery", "I", "S", state["I"] / self.period),
        ]


class OwnInitWithDelay(jaxepi.AbstractModel):
    """Its `__init__` sets the fields that the base class had in the release, and no others."""

    compartments = ("S", "I")
    infected = ("I",)
    kernel: eqx.Module

    def __init__(self, kernel, sigma):
        self.kernel = kernel
        self.noise = jaxepi.Proportional({"I": sigma})
        self.convention = "stratonovich"

    def kernels(self):
        return {"past": self.kernel}

    def lagged(self, t, state):
        return {"past": state["I"]}

    def flows(self, t, state):
        return [
            jaxepi.Flow("infection", "S", "I", 2 * state["S"] * state["past"], infection=True),
            jaxepi.Flow("recovery", "I", "S", state["I"]),
        ]
