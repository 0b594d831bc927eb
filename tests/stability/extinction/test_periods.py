"""Reading the period of the rates off the model, and landing on their switches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx, array, within

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.structure.periodicity import period_of, with_period

TURN = 2 * np.pi


class Forced(jaxepi.AbstractModel):
    """dI = rate(t, I, length)·size·I dt."""

    compartments, infected = ("I",), ("I",)
    rate: object = eqx.field(static=True)
    length: jax.Array = array()
    size: jax.Array = array()

    def flows(self, t, state):
        rate = self.rate(t, state["I"], self.length)
        return [jaxepi.Flow("growth", None, "I", self.size * rate * state["I"])]


def seasonal(t, infected, length):
    return 1 + jnp.cos(TURN * (t - 3) / length)


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        (seasonal, 7),
        (lambda t, x, length: jnp.where(t % length < 5, 1, 0) * jnp.sin(t * TURN / 2), 14),
        (lambda t, x, length: jnp.exp(t / length - jnp.floor(t / length)), 7),
        (lambda t, x, length: jnp.sin(t) + jnp.sin(t * 2**0.5), None),
        (lambda t, x, length: jnp.sin(t) * jnp.where(t < 1e6, 1, 2), None),
        (lambda t, x, length: jnp.sin(t * t), None),
        (lambda t, x, length: jnp.sin(t * x), None),
    ],
    ids=["cosine", "two", "sawtooth", "incommensurate", "late change", "chirp", "by the state"],
)
def test_a_period_is_found_only_where_there_is_one(rate, period):
    assert period_of(with_period(Dynamics(Forced(rate, 7, 1)))) == approx(period)


def test_the_period_of_the_rates_is_joined_with_that_of_the_events():
    cull = jaxepi.TimedEvent(0.5, every=2, source="I", share=0.1)
    model = Forced(seasonal, 7, 1, components={"cull": cull})
    assert period_of(with_period(Dynamics(model))) == approx(14)


@pytest.mark.parametrize("stated", [None, 7])
def test_a_value_that_sets_the_period_has_no_gradient(stated):
    def rate(model):
        return with_period(Dynamics(model)).field(jnp.ones(1), 3.0)[0]

    slopes = eqx.filter_grad(rate)(Forced(seasonal, 7, 1, forcing_period=stated))
    assert np.isnan(slopes.length)
    assert slopes.size == approx(2)


@pytest.mark.validate
def test_brief_windows_without_a_period_are_not_stepped_over():
    def rate(t, infected, length):
        # The second term has no mean, and no period in common with the first.
        return jnp.where(t % length < 0.02, 25.0, 0) - 0.3 + 0.1 * jnp.sin(t * 2**0.5)

    model = Forced(rate, 1, 1, noise=jaxepi.Proportional({"I": 0.2}))
    found = jaxepi.stability_margin(model, jaxepi.Extinction(tolerance=0.05), key=KEY)
    assert found.standard_error < 0.01
    within(found.value, 25 * 0.02 - 0.3 - 0.2**2 / 2, found.standard_error)
