"""The disease-free state is where the uninfected come to rest, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx, within
from stated import CASES, parts, stated

import jaxepi
from jaxepi import Status
from jaxepi.analysis.next_generation import effective_reproduction
from jaxepi.models.dynamics import Dynamics

SIR = ["S>>I: 2 * S * I / (S + I + R)", "I>R: I"]
START = {"S": 0.5, "I": 0.1, "R": 0.4}
DEATHS = [f"{name}>: 0.01 * {name}" for name in "SIR"]


def assert_r0(scenario, formula, names):
    """R0, and its gradient in the named values, are those of `formula`."""
    values = {name: scenario.problem.values[name] for name in names}

    def r0(values):
        return jaxepi.reproduction_number(*parts(scenario, **values)).value

    value, slopes = jax.jit(jax.value_and_grad(r0))(values)
    truth, true_slopes = jax.jit(jax.value_and_grad(lambda v: formula(*map(v.get, names))))(values)
    assert value == approx(truth, rel=1e-9)
    for name in names:
        np.testing.assert_allclose(slopes[name], true_slopes[name], rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_a_leaky_vaccine_settles_before_r0_is_taken():
    def r0(beta, phi, theta, susceptible):
        protected = phi / (phi + theta + 0.01)
        return beta * (susceptible + 0.1) * (1 - 0.8 * protected) / 0.81

    case = jaxepi.load_scenario(CASES / "thresholds" / "backward.toml")
    assert_r0(case, r0, ["beta", "phi", "theta", "initial.S"])


@pytest.mark.slow
def test_immunity_wanes_before_r0_is_taken():
    case = stated("SIR", [*SIR, "R>S: 1e-5 * R"], START)
    assert jaxepi.reproduction_number(*parts(case)).value == approx(2, rel=1e-9)


@pytest.mark.validate
def test_a_total_whose_weights_are_parameters():
    # Each of the susceptible ends up with one of two vaccines, and only V leaks.
    flows = ["S>>I: 2 * S * I", "V>>I: V * I", "I>W: I", "S>V: a * S", "S>W: b * S"]
    case = stated("SVWI", flows, {"S": 0.7, "V": 0.2, "I": 0.1}, parameters={"a": 0.3, "b": 0.1})
    assert_r0(case, lambda a, b, S: 0.2 + (S + 0.1) * a / (a + b), ["a", "b", "initial.S"])


@pytest.mark.validate
def test_a_rate_of_zero_leaves_the_immune_where_they_are():
    case = stated("SIR", [*SIR, "R>S: waning * R"], START, parameters={"waning": 0.0})
    assert_r0(case, lambda _, R: 2 * 0.6 / (0.6 + R), ["waning", "initial.R"])


@pytest.mark.validate
def test_each_group_keeps_its_own_total_beside_a_signed_compartment():
    flows = ["S>>I: (1 + X / 10) * S * I", "I>S: I", "S>V: v * S", "V>S: V", ">X: -5 - X"]
    initial = {"S": [2.9, 8.0], "I": [0.1, 0.0], "X": 1}
    case = stated("SVIX", flows, initial, model={"signed": ["X"]}, parameters={"v": [1.0, 3.0]})
    state = jaxepi.disease_free_state(*parts(case)).state
    assert np.array([state[name] for name in "SVX"]) == approx(
        np.array([[1.5, 2], [1.5, 6], [-5, -5]])
    )
    assert_r0(case, lambda v: 0.5 * 8 / (1 + v[1]), ["v"])


@pytest.mark.validate
@pytest.mark.parametrize("length", [2.0, 3.99, 6.0])
def test_those_whose_immunity_is_running_out_return(length):
    # A constant history returns 0.1 × length of the immune, and there are only 0.4.
    flows = ["S>>I: 2 * S * I", "I>R: I", "R>S: past"]
    delay = {"past": {"of": "I", "kernel": "fixed", "length": "w"}}
    case = stated("SIR", flows, START, delay=delay, parameters={"w": length})
    assert_r0(case, lambda w: 2 * (0.6 + jnp.minimum(0.1 * w, 0.4)), ["w"])


@pytest.mark.validate
def test_a_small_population_grows_to_its_capacity():
    flows = ["S>>I: 0.002 * S * I", "I>: I", ">S: 0.1 * S * (1 - S / K)"]
    case = stated("SI", flows, {"S": 1}, parameters={"K": 1000.0})
    assert_r0(case, lambda K: 0.002 * K, ["K"])


PREDATORS = ["S>>I: S * I", "I>: I", ">S: S * (1 - S / 5)", "S>P: S * P / (1 + S)", "P>: 0.5 * P"]
PULSE = [{"name": "jab", "when": "S > 0.8", "from": "S", "to": "R", "amount": "S / 2"}]


@pytest.mark.validate
@pytest.mark.parametrize(
    ("case", "status", "advice"),
    [
        (("SIR", [*SIR, *DEATHS, ">S: 0.011 * (S + I + R)"], START), Status.grows, "Balance"),
        (("SIR", [*SIR, ">S: 0.01", "S>R: 0.01 * S"], START), Status.grows, "Balance"),
        (
            ("SID", ["S>>I: S * I", "I>D: I", ">S: 0.01", "S>D: 0.01 * S"], {"S": 1}),
            Status.grows,
            "Nobody leaves 'D'",
        ),
        (("SIR", [*SIR, *DEATHS], START), Status.emptied, "dies out"),
        (("SIR", ["S>>I: S * I", "I>R: I", *DEATHS], START), Status.emptied, "dies out"),
        (("SIR", [*SIR, "R>S: R"], {}), Status.nobody, "initial state"),
        (("SIRD", [*SIR, "S>D: S", "R>D: R"], START), Status.undefined_rate, "divisor"),
        (
            ("SIRV", [*SIR, "S>V: S / (S + 0.1)", "S>R: S"], START),
            Status.path_dependent,
            "last state",
        ),
        # Rosenzweig and MacArthur's predators cycle once the capacity is above 3.
        (("SIP", PREDATORS, {"S": 1.1, "P": 1.5}), Status.no_disease_free, "may cycle"),
    ],
)
def test_a_population_without_a_state_of_rest_has_no_r0(case, status, advice):
    model, initial = parts(stated(*case))
    found = jaxepi.reproduction_number(model, initial)
    assert found.status == status, Status[found.status]
    assert np.isnan(found.value)
    assert advice in jaxepi.explain(found.status, model, initial)


@pytest.mark.validate
def test_an_event_on_the_way_to_rest_is_not_ignored():
    case = stated("SIR", [*SIR, "R>S: R"], START, event=PULSE)
    assert jaxepi.reproduction_number(*parts(case)).status == Status.triggered


@pytest.mark.validate
@pytest.mark.parametrize("season", ["1", "(1 + sin(2 * pi * t) / 2)"])
def test_extinction_is_judged_after_slow_waning(season):
    flows = [f"S>>I: 2 * {season} * S * I", "I>R: I", "R>S: 1e-5 * R"]
    noise = {"kind": "flow", "sigma": {"f1": 0.5}}
    period = {} if season == "1" else {"period": 1}
    model, initial = parts(stated("SIR", flows, START, noise=noise, model=period))
    found = jaxepi.stability_margin(model, jaxepi.Extinction(tolerance=0.02), initial, key=KEY)
    within(found.value, 2 - 1 - 0.5**2 / 2, found.standard_error + 1e-6)


def test_rt_has_no_value_where_incidence_has_no_slope():
    dynamics = Dynamics(*parts(stated("SI", ["S>>I: S * I ** 0.5", "I>S: I"], {"S": 3})))

    @jax.jit
    def rt(infected):
        return effective_reproduction(dynamics, {"S": jnp.full(1, 3.0), "I": infected[None]})

    assert np.isnan(rt(0.0))
    assert rt(0.25) == approx(3 / np.sqrt(0.25))
