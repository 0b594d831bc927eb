"""Mistakes that a user's own parts invite are pointed out, or do no harm."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SIR, approx, array, simulate

import jaxepi

START = {"S": 99_000, "I": 1000}
RUN = {"paths": 4, "step": 0.5, "key": KEY}


class DaysAbove(jaxepi.AbstractOutcome):
    def init(self):
        return 0.0, 0

    def update(self, seen, dynamics, t, y):
        return t, seen[1] + (t - seen[0]) * (y["I"].sum() > 500)

    def finish(self, seen, times, path):
        return seen[1]


def traced_gradient(outcome):
    def mean(gamma):
        found = simulate(SIR(0.4, gamma), START, [0, 1, 2], outcomes={"x": outcome}, **RUN)
        return found.outcomes["x"].mean

    return jax.eval_shape(jax.grad(mean), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outcome",
    [
        DaysAbove(),
        lambda times, path: (path["I"] * (path["I"] > 500)).sum(),
        lambda times, path: times[path["I"][:, 0].argmax()],
        jaxepi.PeakSize(lambda t, state: jnp.floor(state["I"])),
    ],
)
def test_the_gradient_of_an_outcome_that_jumps_warns(outcome):
    with pytest.warns(jaxepi.AccuracyWarning, match="'x' compares, rounds or ranks"):
        traced_gradient(outcome)


@pytest.mark.slow
def test_a_kink_or_a_choice_of_times_does_not():
    with warnings.catch_warnings(action="error"):
        traced_gradient(lambda times, path: jnp.maximum(path["I"][:, 0] * (times > 0), 9).sum())


@pytest.mark.slow
def test_a_summary_may_start_as_plain_numbers():
    found = simulate(SIR(0, 0.2), START, [0, 10], outcomes={"x": DaysAbove()}, **RUN)
    # Euler's steps give 1000 × 0.9ⁿ, which is above 500 for six of them.
    assert found.outcomes["x"].to_pandas()["mean"].item() == approx(3)


class Squared(jaxepi.AbstractDriver):
    reversion: jax.Array = array()

    def stationary(self, normal, scale):
        return scale * normal

    def transition(self, x, dt, normal, scale):
        return x

    def value(self, x):
        return x**2


def test_a_driver_cannot_start_without_its_coordinate():
    with pytest.raises(jaxepi.InputError, match="must define its inverse"):
        Squared(0.1, initial=0.3)


def test_a_field_that_a_driver_has_replaced_cannot_be_varied():
    model = SIR(0.4, 0.2, components={"beta": jaxepi.LogOrnsteinUhlenbeck(0.1, 0.4, 0.1)})
    with pytest.raises(jaxepi.InputError, match=r"components\.beta\.median"):
        jaxepi.sweep(model, START, [0, 1], {"beta": [0.3, 0.5]}, **RUN)


class Patches(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    contacts: jax.Array = eqx.field(converter=jnp.asarray)

    def flows(self, t, state):
        return [jaxepi.Flow("infection", "S", "I", self.contacts @ state["I"], infection=True)]


def test_a_model_that_does_not_state_its_groups():
    with pytest.raises(jaxepi.InputError, match="give the model a property groups"):
        jaxepi.reproduction_number(Patches(np.eye(2)))
