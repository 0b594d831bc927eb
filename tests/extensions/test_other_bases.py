"""Each of the remaining base classes, extended through public names alone."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx

import jaxepi
from jaxepi.extend import Effect, Filter, Role, Slot, Stops

RUN = {"paths": 2, "step": 0.002, "key": KEY, "quantiles": (), "step_error": False}


class Filling(jaxepi.AbstractModel):
    compartments, infected = ("x",), ()
    rate: float = 1.0

    def flows(self, t, state):
        return [jaxepi.Flow("in", None, "x", self.rate * state.get("factor", 1.0))]


def at_the_end(model, **options):
    return jaxepi.simulate(model, {"x": 1}, [0, 2], **RUN, **options)


def test_a_component_with_a_state_of_its_own():
    class Fatigue(jaxepi.AbstractComponent):
        """A factor exp(−age), where the age is a slot that it advances."""

        random = True

        def slots(self, site):
            return (Slot("age", (1,), Role.environment),)

        def offer(self, site, t, y):
            return {site.name: jnp.exp(-y["age"])}

        def advance(self, site, y, transition):
            return {"age": y["age"] + transition.length}

    found = at_the_end(Filling(components={"factor": Fatigue()}))
    assert found.mean["x"][-1, 0] == approx(2 - np.exp(-2), rel=1e-3)
    Fatigue.random = False
    with pytest.raises(jaxepi.InputError, match="Set random = True"):
        Fatigue()


def test_an_event():
    class AtSquares(jaxepi.AbstractEvent):
        timed = True

        def stops(self):
            return Stops(jnp.array([0.5, 1.0]) ** 2)

        def jump(self, site, t, y, which):
            return self.happen(site, t, y)

        def effects(self, site, t, y):
            return [Effect(jnp.zeros(()), y | self.happen(site, t, y))]

    found = at_the_end(Filling(components={"cull": AtSquares(source="x", share=0.5)}))
    assert found.mean["x"][-1, 0] == approx((1.25 / 2 + 0.75) / 2 + 1)


def test_a_delay_kernel():
    class Exponential(jaxepi.AbstractKernel):
        @property
        def time_scale(self):
            return jnp.array(0.5)

        def unit_filter(self, groups):
            return Filter(
                a=-jnp.ones((groups, 1, 1)), c=jnp.ones((1, groups)), rest=jnp.ones((1, groups))
            )

    class Lagging(Filling):
        def kernels(self):
            return {"factor": Exponential()}

        def lagged(self, t, state):
            return {"factor": t * jnp.ones(1)}

    # The lagged time is t − (1 − exp(−2t))/2.
    expected = 1 + 2 - 1 + (1 - np.exp(-4)) / 4
    assert at_the_end(Lagging()).mean["x"][-1, 0] == approx(expected, rel=2e-3)


def test_an_outcome():
    class Lowest(jaxepi.AbstractOutcome):
        def init(self):
            return jnp.array(jnp.inf)

        def update(self, seen, dynamics, t, y):
            return jnp.minimum(seen, (dynamics.view(t, y)["x"][0] - 2) ** 2 + 5)

        def finish(self, seen, times, path):
            return seen

    assert at_the_end(Filling(), outcomes={"low": Lowest()}).outcomes["low"].mean == approx(5)


@pytest.mark.slow
def test_a_likelihood():
    class Tempered(jaxepi.AbstractLikelihood):
        name = "tempered"
        power: float = eqx.field(static=True)

        def run(self, setup, schedule, key):
            found = jaxepi.Trajectory().run(setup, schedule, key)
            return dataclasses.replace(found, conditional=self.power * found.conditional)

    data = jaxepi.Data([1.0, 2.0], {"x": [3.0, 5.0]})
    seen = jaxepi.Normal("x", sd=0.1)
    options = {"estimate": ["rate"], "key": KEY, "starts": 1, "likelihood": Tempered(0.25)}
    found = jaxepi.fit(Filling(), {"x": 1}, data, seen, **options)
    assert found.estimate["rate"] == approx(2, rel=1e-5)
    # The information in the rate is a quarter of (1² + 2²)/0.1², and its limits are on a log scale.
    width = 1.959964 * 0.1 / np.sqrt(5 / 4) / 2
    assert found.interval["rate"] == approx(2 * np.exp([-width, width]), rel=1e-4)
