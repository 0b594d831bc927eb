"""The chance of a major outbreak, against closed forms, SciPy and the jump process."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from cases import KEY, approx, array, differences, within
from chains import Chain
from stated import parts, stated

import jaxepi
from jaxepi import Flow, Status

CONTACTS = np.array([[1.8, 0.3], [1.1, 0.6]])
TRAVEL = np.array([[0.8, 0.4], [0.2, 0.6]])
PEOPLE = 20_000


class Latent(jaxepi.AbstractModel):
    """Two groups. A fifth of the exposed die, and the rest may change their group at onset."""

    compartments = ("S", "E", "I")
    infected = ("E", "I")
    contacts: jax.Array = array()

    def flows(self, t, state):
        force = self.contacts @ state["I"] / PEOPLE
        return [
            Flow("infection", "S", "E", force * state["S"], infection=True),
            Flow("onset", "E", "I", 2 * state["E"], route=TRAVEL),
            Flow("death", "E", None, 0.5 * state["E"]),
            Flow("recovery", "I", None, state["I"]),
        ]


def latent_chance(contacts):
    """From two exposed in the first group and one infectious in the second."""

    def from_exposed(infectious):
        return 0.2 + 0.8 * TRAVEL.T @ infectious

    ends = scipy.optimize.fixed_point(
        lambda q: 1 / (1 + contacts.T @ (1 - from_exposed(q))),
        np.zeros(2),
        method="iteration",
        xtol=1e-14,
    )
    return 1 - from_exposed(ends)[0] ** 2 * ends[1]


def latent_start():
    # The three cases are counted among the susceptible.
    return {"S": [PEOPLE - 2, PEOPLE - 1], "E": [2, 0], "I": [0, 1]}


@pytest.mark.parametrize(("r0", "cases"), [(3, 1), (1.5, 4), (1, 1), (0.8, 2), (2, 0)])
def test_one_type(r0, cases):
    found = jaxepi.outbreak_probability(Chain(r0, 1), {"S": 50 - cases, "I": cases})
    assert found.probability == approx(1 - min(1 / r0, 1) ** cases, abs=1e-10)


def test_groups_and_a_latent_stage():
    found = jaxepi.outbreak_probability(Latent(CONTACTS), latent_start())
    assert found.probability == approx(latent_chance(CONTACTS), abs=1e-10)


@pytest.mark.validate
def test_its_gradient_and_the_jump_process():
    def chance(model):
        return jaxepi.outbreak_probability(model, latent_start()).probability

    slopes = eqx.filter_grad(chance)(Latent(CONTACTS)).contacts
    for entry in np.eye(4).reshape(4, 2, 2):
        exact = differences(lambda more, entry=entry: latent_chance(CONTACTS + more * entry), 0.0)
        assert (slopes * entry).sum() == approx(exact, rel=1e-5)
    options = {"paths": 2000, "key": KEY, "solver": "gillespie", "quantiles": ()}
    fades = {"fades": jaxepi.FadeOut()}
    found = jaxepi.simulate(Latent(CONTACTS), latent_start(), [0, 18], outcomes=fades, **options)
    minor = found.outcomes["fades"]
    within(1 - minor.mean, latent_chance(CONTACTS), minor.standard_error)


class Changing(jaxepi.AbstractModel):
    compartments = ("S", "I", "R")
    infected = ("I",)
    waning: jax.Array = array()

    def flows(self, t, state):
        transmission = 2 * (1 + 0.8 * jnp.cos(t)) / 1000
        return [
            Flow("infection", "S", "I", transmission * state["S"] * state["I"], infection=True),
            Flow("recovery", "I", "R", state["I"]),
            Flow("waning", "R", "S", self.waning * state["R"]),
        ]


def kendall(waning):
    """The chance is 1/(1 + ∫ recovery · exp(−∫ growth)) (Kendall, 1948)."""

    def field(t, x):
        return [2 * (1 + 0.8 * np.cos(t)) * (1 - 0.7 * np.exp(-waning * t)) - 1, np.exp(-x[0])]

    return 1 / (
        1 + scipy.integrate.solve_ivp(field, [0, 80], [0, 0], rtol=1e-11, atol=1e-12).y[1, -1]
    )


@pytest.mark.validate
def test_seasons_and_a_population_that_is_not_at_rest():
    def chance(waning):
        found = jaxepi.outbreak_probability(Changing(waning), {"S": 299, "I": 1, "R": 700})
        return found.probability, found.error

    (value, error), slope = jax.value_and_grad(chance, has_aux=True)(0.2)
    assert value == approx(kendall(0.2), abs=float(error) + 1e-8)
    assert error < 1e-4
    assert slope == approx(differences(kendall, 0.2, 1e-4), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "initial", "status"),
    [
        (Chain(2, 1), {"S": 0.99, "I": 0.01}, Status.fractions),
        (Chain(2, 1, imports=0.1), {"S": 50}, Status.imported),
        (
            Chain(2, 1).with_components(e=jaxepi.TimedEvent(1.0, source="I", share=0.5)),
            {"S": 49, "I": 1},
            Status.not_branching,
        ),
    ],
)
def test_where_there_is_no_branching_process(model, initial, status):
    found = jaxepi.outbreak_probability(model, initial)
    assert found.status == status
    assert np.isnan(found.probability)


@pytest.mark.slow
def test_a_switch_at_a_few_cases_is_warned_of():
    def chance(level):
        flows = [f"S>>I: where(I > {level}, 0.1, 0.5) * S * I / 1e6", "I>R: 0.25 * I"]
        model, initial = parts(stated("SIR", flows, {"S": 1e6, "I": 1}))
        return jaxepi.outbreak_probability(model, initial).probability

    assert chance(5000) == approx(0.5, rel=1e-4)
    with pytest.warns(jaxepi.AccuracyWarning, match="switches while the cases are still few"):
        chance(5)
