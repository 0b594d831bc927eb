"""R0 and equilibria, against the papers' values as recomputed with NumPy and SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import SIR, SIS, approx, example, flat, scenario

import jaxepi
from jaxepi import Status

PAPERS = {
    "multigroup-sirs": (
        24.41003624,
        {
            "S": [0.72054367, 0.36629107],
            "I": [4.09143945, 3.30476746],
            "R": [6.29452224, 2.33827887],
        },
    ),
    "delayed-sirs": (10, {"S": [1], "I": [2.73913043], "R": [2.34782609]}),
    "delayed-seir": (
        2.60695146,
        {
            "S": [6.29746524, 4.05983615],
            "E": [2.59230036, 1.32003641],
            "I": [1.72820024, 0.88002427],
            "R": [4.03246722, 2.20006068],
        },
    ),
    "ratio-sirs-scaled": (4.5, {"x": [0.1056338], "y": [0.73943662]}),
}


@pytest.mark.parametrize("name", PAPERS)
def test_r0_and_endemic_state(name):
    model, (r0, state) = example(name), PAPERS[name]
    assert jaxepi.reproduction_number(model).value == approx(r0, abs=1e-6)
    np.testing.assert_allclose(flat(jaxepi.endemic_state(model).state), flat(state), atol=1e-6)


def test_the_two_tables_of_fan_2014():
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


def test_networks():
    k = np.arange(1, 51)
    poisson, printed = jaxepi.Degrees.poisson(6, 50), jaxepi.Degrees(18 / k**3, mean=6)
    for degrees, rates, expected in (
        (poisson, (0.025, 0.05, 0.08), (0.47043011, 0.94086022, 1.50537634)),
        (printed, (0.025, 0.05, 0.08), (0.90709785, 1.81419570, 2.90271312)),
        (jaxepi.Degrees.power_law(3, 3, 50), (0.025,), (0.53730181,)),
    ):
        models = [jaxepi.NetworkSI(0.25, rate, 0.3, 0.01, degrees) for rate in rates]
        np.testing.assert_allclose(
            [jaxepi.reproduction_number(m).value for m in models], expected, atol=1e-6
        )
    state = jaxepi.endemic_state(jaxepi.NetworkSI(0.25, 0.08, 0.3, 0.01, poisson)).state
    np.testing.assert_allclose(
        np.array(state["S"])[[0, 5, 49]], [0.78134117, 0.59555578, 0.19258427], atol=1e-6
    )
    np.testing.assert_allclose(
        np.array(state["I"])[[0, 5, 49]], [0.050315, 0.23010731, 0.62007974], atol=1e-6
    )


def test_two_endemic_states_with_an_r0_of_zero():
    summary = jaxepi.run(scenario("ratio-sirs"), "analyze").summary
    (other,) = summary["other_endemic"]
    assert summary["r0"] == 0
    assert not other["stable"]
    np.testing.assert_allclose(list(summary["endemic"].values()), [0.636, 4.682, 4.682], atol=5e-4)
    np.testing.assert_allclose(list(other["state"].values()), [7.864, 1.068, 1.068], atol=5e-4)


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
    assert [summary[key] for key in ("r0", "disease_free", "endemic", "reason")] == [None] * 3 + [
        Status[status]
    ]


def test_a_counter_of_cases_is_not_a_birth():
    raw = scenario("boarding-school").raw
    raw["model"]["compartments"].append("C")
    raw["flow"] += [{"to": "C", "rate": "beta * S * I / N"}, {"from": "R", "to": "S", "rate": "R"}]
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
