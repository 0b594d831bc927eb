"""R0 and equilibria, against the papers' equations as solved with NumPy and SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
import references
from cases import SIR, SIS, approx, example, flat, scenario
from scipy.optimize import brentq

import jaxepi
from jaxepi import Status


@pytest.mark.parametrize("name", references.PAPERS)
def test_r0_and_endemic_state(name):
    model, paper = example(name), references.PAPERS[name]
    assert jaxepi.reproduction_number(model).value == approx(paper.r0, abs=1e-6)
    state = jaxepi.endemic_state(model).state
    found = np.concatenate([state[name] for name in model.compartments])
    np.testing.assert_allclose(found, paper.endemic(), atol=1e-6)


def test_the_two_tables_of_fan_2014():
    # As printed in Fan (2014), doi 10.1155/2014/154725.
    first = {
        0.1: (0.7627, 5.6130),
        0.025: (0.7290, 6.1694),
        0.02: (0.7263, 6.2105),
        0.01: (0.7205, 6.2945),
    }
    second = {
        0.35: (0.4678, 1.2710),
        0.25: (0.4502, 1.4692),
        0.15: (0.4254, 1.7408),
        0.012: (0.3663, 2.3383),
    }
    for group, table in enumerate((first, second)):
        for rate, printed in table.items():
            waning = [0.01, rate] if group else [rate, 0.012]
            state = jaxepi.endemic_state(
                example("multigroup-sirs", parameters__waning=waning)
            ).state
            np.testing.assert_allclose([state["S"][group], state["R"][group]], printed, atol=2e-4)


@pytest.mark.slow
def test_networks():
    k = np.arange(1, 51)
    power = np.where(k >= 3, k**-3.0, 0)
    poisson = references.poisson_degrees(6, 50)
    for degrees, weights, mean in (
        (jaxepi.Degrees.poisson(6, 50), poisson, k @ poisson),
        (jaxepi.Degrees(18 / k**3, mean=6), 18 / k**3, 6),
        (jaxepi.Degrees.power_law(3, 3, 50), power, k @ power),
    ):
        found = jaxepi.reproduction_number(jaxepi.NetworkSI(0.25, 0.05, 0.3, 0.01, degrees))
        assert found.value == approx(0.05 * (0.25 / 0.3) * (k**2 @ weights) / mean / 0.31)

    def at_rest(theta):
        """S and I by degree, when a share `theta` of the edges lead to the infected."""
        susceptible = 0.25 / (0.3 + 0.08 * k * theta)
        return susceptible, 0.08 * k * theta * susceptible / 0.31

    theta = brentq(lambda theta: k * poisson @ at_rest(theta)[1] / (k @ poisson) - theta, 1e-6, 1)
    model = jaxepi.NetworkSI(0.25, 0.08, 0.3, 0.01, jaxepi.Degrees.poisson(6, 50))
    state = jaxepi.endemic_state(model).state
    np.testing.assert_allclose([state["S"], state["I"]], at_rest(theta), atol=1e-6)


def test_two_endemic_states_with_an_r0_of_zero():
    summary = jaxepi.run(scenario("ratio-sirs"), "analyze").summary
    (other,) = summary["other_endemic"]
    assert summary["r0"] == 0
    assert not other["stable"]
    assert summary["bistable"]
    # At rest R = I and S + 2I = 10, and the ratio r = I/S has 3r/(1 + r²) = 0.4.
    for state, ratio in zip(
        (other["state"], summary["endemic"]), np.sort(np.roots([0.4, -3, 0.4])), strict=True
    ):
        expected = 10 * np.array([1, ratio, ratio]) / (1 + 2 * ratio)
        np.testing.assert_allclose(list(state.values()), expected, rtol=1e-8)


def test_the_scaled_ratio_model_is_the_unscaled_one_on_its_plane():
    model, state = (
        jaxepi.RatioSIRS(1.3, 0.1, 3, 0.7, 0.3, 0.2),
        {"x": np.array([0.3]), "y": np.array([0.2])},
    )
    full = jaxepi.stochastic_equation(model).dynamics.drift(0.0, model.from_scaled(state))
    scaled = jaxepi.stochastic_equation(model.scaled()).dynamics.drift(
        0.0, jax.tree.map(jax.numpy.asarray, state)
    )
    np.testing.assert_allclose(
        flat(model.to_scaled(full)) * model.time_unit, flat(scaled), rtol=1e-12
    )


def test_a_closed_population_keeps_its_size_in_value_and_gradient():
    def infected(start):
        return jaxepi.endemic_state(SIS(0), {"S": start, "I": 1}).state["I"][0]

    # I* = N − 45/0.5.
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(infected))(99.0), (10, 1), rtol=1e-9)


def test_an_outbreak_without_births():
    model, initial = SIR(1.5, 0.5), {"S": 90, "I": 10, "R": 100}
    slopes = eqx.filter_grad(lambda m: jaxepi.reproduction_number(m, initial).value)(model)
    np.testing.assert_allclose(flat(jaxepi.disease_free_state(model, initial).state), [0, 100, 100])
    np.testing.assert_allclose([slopes.beta, slopes.gamma], [1, -3], rtol=1e-9)
    found = jaxepi.endemic_state(model, initial)
    assert found.status == Status.no_endemic
    assert np.isnan(found.state["I"]).all()


@pytest.mark.parametrize("r0", [0.5, 0.999, 1.001, 17])
def test_slow_births_beside_a_fast_infection(r0):
    size, death, recovery = 5e6, 1 / 25_000, 0.2
    model = jaxepi.MultigroupSIRS(
        size * death, r0 * (recovery + death) / size, death, death, death, recovery, 0
    )
    found = jaxepi.endemic_state(model)
    assert found.found == (r0 > 1)
    if r0 > 1:
        assert found.state["I"][0] == approx(
            size * (1 - 1 / r0) * death / (recovery + death), rel=1e-6
        )


@pytest.mark.parametrize(
    ("rate", "status"),
    [
        ("beta * (1 + exp(-t)) * S * I / N", Status.time_dependent),
        ("beta * S * (I + 1) / N", Status.imported),
    ],
)
def test_no_r0_is_an_answer(rate, status):
    summary = jaxepi.run(scenario("boarding-school", flow__infection__rate=rate), "analyze").summary
    assert [summary[key] for key in ("r0", "disease_free", "endemic")] == [None] * 3
    assert summary["reason"].startswith(Status[status])


def test_a_counter_of_cases_is_not_a_birth():
    raw = scenario("boarding-school").raw
    raw["model"]["compartments"].append("C")
    raw["flow"] += [{"to": "C", "rate": "beta * S * I / N"}]
    raw["initial"] = {"S": 299, "I": 1, "R": 463}
    setup = jaxepi.Scenario("s", raw, None).problem.setup()
    assert jaxepi.reproduction_number(setup.model, setup.initial).value == approx(300 / 763 / 0.3)


def test_r0_is_withheld_where_it_would_be_wrong():
    delay = {"done": {"of": "beta * S * I / N", "kernel": "gamma", "shape": 2, "mean": 5}}
    repeated = scenario("boarding-school", delay=delay, flow__recovery__rate="done + gamma * I")
    for case, status in (
        (repeated, Status.delayed_incidence),
        (scenario("boarding-school", initial={}), Status.nobody),
    ):
        setup = case.problem.setup()
        assert jaxepi.reproduction_number(setup.model, setup.initial).status == status


def test_two_delays_keep_their_places_through_jax():
    delays = {
        name: {"of": of, "kernel": "gamma", "shape": 1, "mean": 2}
        for name, of in (("z", "S"), ("a", "I"))
    }
    setup = scenario("boarding-school", delay=delays).problem.setup()
    sde = jaxepi.stochastic_equation(setup.model, setup.initial)
    np.testing.assert_array_equal(sde.y0, jax.tree.map(lambda x: x, sde).y0)


def test_the_next_generation_matrix_of_a_latent_stage():
    class SEIR(jaxepi.AbstractModel):
        compartments = ("S", "E", "I")
        infected = ("E", "I")

        def flows(self, t, state):
            return [
                jaxepi.Flow("infection", "S", "E", 3 * state["S"] * state["I"], infection=True),
                jaxepi.Flow("onset", "E", "I", 0.6 * state["E"]),
                jaxepi.Flow("death", "E", None, 0.2 * state["E"]),
                jaxepi.Flow("recovery", "I", None, 2 * state["I"]),
            ]

    # Three in four of the exposed become infectious, and each of those infects 3/2.
    found = jaxepi.reproduction_number(SEIR(), {"S": 1})
    assert found.matrix == approx(np.array([[0.75 * 1.5, 1.5], [0, 0]]))
