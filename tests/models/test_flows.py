"""Flows between groups, signed compartments, and Brownian motions that flows share."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from cases import KEY, Immigration, approx, array, simulate, within

import jaxepi
from jaxepi import Flow, InputError

MOVES = np.array([[0, 0.5, 0.2], [1, 0, 0.8], [0, 0.5, 0]])
AGEING = np.array([[-1, 0, 0], [1, -1, 0], [0, 1, 0]])


class Travelling(jaxepi.AbstractModel):
    """SIS in three groups, whose members all move at the rate 0.3."""

    compartments, infected, groups = ("S", "I"), ("I",), 3
    route: object
    beta: jax.Array = array()

    def flows(self, t, state):
        S, I = state["S"], state["I"]
        return [
            Flow("infection", "S", "I", self.beta * S * I / (S + I), infection=True),
            Flow("recovery", "I", "S", 0.5 * I),
            *(Flow(f"move_{n}", n, n, 0.3 * state[n], route=self.route) for n in "SI"),
        ]


@pytest.mark.parametrize(
    ("route", "generator", "solver"),
    [(MOVES, MOVES - np.eye(3), "splitting"), ("next", AGEING, "positive")],
    ids=["matrix", "next"],
)
def test_routes_move_people_between_groups(route, generator, solver):
    start = np.array([60.0, 30, 10])
    options = {"paths": 2, "step": 0.002, "key": KEY, "solver": solver, "quantiles": ()}
    found = simulate(Travelling(route, 0), {"S": start}, [0, 4], **options)
    assert found.mean["S"][-1] == approx(scipy.linalg.expm(1.2 * generator) @ start, rel=1e-3)


@pytest.mark.slow
def test_r0_allows_for_infected_who_travel():
    beta = np.array([1.2, 0.1, 0.4])
    stays = np.linalg.inv(0.5 * np.eye(3) - 0.3 * (MOVES - np.eye(3)))
    found = jaxepi.reproduction_number(Travelling(MOVES, beta), {"S": [5, 5, 5]})
    assert found.value == approx(np.linalg.eigvals(np.diag(beta) @ stays).real.max())


@pytest.mark.parametrize(
    ("route", "words"),
    [
        (0.9 * MOVES, "route of flow 'move_I' add to 0.9, .* Divide each column"),
        (MOVES.T, "Its rows do: transpose it"),
        (np.eye(2), "or a 3 × 3 matrix"),
        ("previous", "Choose from: next"),
    ],
)
def test_bad_routes(route, words):
    with pytest.raises(InputError, match=words):
        jaxepi.stochastic_equation(Travelling(route, 0), {"S": 1})


def test_a_signed_compartment_is_never_limited():
    model = Immigration(0, 1, 1, signed=("x",))
    options = {"paths": 4096, "step": 0.01, "key": KEY, "negative": "clip", "quantiles": ()}
    found = simulate(model, {"x": -2}, [0, 1], **options)
    within(found.mean["x"][-1], -2 * 0.99**100, found.mean_error["x"][-1])
    assert found.went_negative == 0


class Shared(jaxepi.AbstractModel):
    """dx = −x dt + (0.3 + 0.5) x dW, with the noise on two flows."""

    compartments, infected = ("x",), ("x",)
    second: str = eqx.field(default="weather", static=True)

    def flows(self, t, state):
        x = state["x"]
        return [
            Flow("a", "x", None, x, noise=-0.3 * x, brownian="weather"),
            Flow("b", None, "x", 0, noise=0.5 * x, brownian=self.second),
        ]


def test_a_name_is_one_brownian_motion_in_each_group():
    assert jaxepi.stochastic_equation(Shared(), {"x": [1, 1, 1]}).noise_size == 3
    assert jaxepi.stochastic_equation(Shared("other"), {"x": [1, 1, 1]}).noise_size == 6


@pytest.mark.slow
@pytest.mark.parametrize(("convention", "shift"), [("ito", 0), ("stratonovich", 0.8**2 / 2)])
def test_a_shared_motion_adds_amplitudes_rather_than_variances(convention, shift):
    model = Shared(convention=convention)
    outcomes = {"log": lambda times, path: jax.numpy.log(path["x"][-1])}
    options = {"paths": 8192, "step": 0.002, "key": KEY, "solver": "milstein", "quantiles": ()}
    log = simulate(model, {"x": 1}, [0, 1], outcomes=outcomes, **options).outcomes["log"]
    within(log.mean, -1 + shift - 0.8**2 / 2, log.standard_error)
    within(log.sd, 0.8, 0.8 / np.sqrt(2 * 8192))
    exact = jaxepi.noise_threshold(model, jaxepi.MeanSquare(about="disease-free"))
    assert exact.scale == approx(np.sqrt(2 / (0.8**2 + 2 * shift)))


def test_demographic_noise_lets_each_traveller_choose_a_way():
    model = Travelling(MOVES, 0, noise=jaxepi.Demographic())
    start = np.array([60.0, 30, 10])
    equation = jaxepi.stochastic_equation(model, {"S": start})
    diffusion = eqx.filter_jit(lambda sde: sde.diffusion(0.0, sde.y0))(equation)[:3]
    rates = 0.3 * MOVES * start
    both_ways = rates + rates.T
    assert diffusion @ diffusion.T == approx(np.diag(both_ways.sum(axis=0)) - both_ways)


def test_a_link_gives_the_shares_of_its_route():
    matrix = jax.numpy.array([[1.0, 0], [3, 2]])
    assert jaxepi.Link("S", "S", route=matrix).shares.tolist() == [[0.25, 0], [0.75, 1]]
