"""Drivers, curves, events, routes and noise modules, against the same things built in Python."""

import datetime
import json

import equinox as eqx
import jax
import jsonschema
import numpy as np
import pytest
from cases import EXAMPLES, KEY, approx, scenario, simulate, sir_scenario, within
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import InputError, InputWarning, Scenario
from jaxepi.io.files import Files
from jaxepi.models.dynamics import Dynamics

BETA = "parameters.beta = 0.5"
CHAIN = 'driver.beta = { kind = "switching", values = [0.2, 0.6], rates = [[0, 1], [2, 0]] }'


def components(*settings):
    return sir_scenario(*settings).problem.setup().model.components


def assert_same(built, expected):
    assert jax.tree.structure(built) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (built, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)


def test_drivers_equal_their_python_forms():
    problem = sir_scenario(
        "parameters = { s = 0.1, low = 0.2, back = 2 }",
        'driver.a = { kind = "ou", reversion = 2, mean = -1, sigma = "2 * s", by_group = true }',
        'driver.b = { kind = "log-ou", reversion = 1, median = 3, sigma = 0.4, initial = 2 }',
        'driver.c = { kind = "walk", initial = 1.5, sigma = 0.3 }',
        'driver.d = { follows = "beta", values = [5, 6] }',
        CHAIN,
        'driver.beta.values = ["low", 0.6]',
        'driver.beta.rates = [[-1, 1], ["back", "-back"]]',
        "driver.beta.initial = 0.6",
    ).problem
    expected = {
        "a": jaxepi.OrnsteinUhlenbeck(2, -1, 0.2, by_group=True),
        "b": jaxepi.LogOrnsteinUhlenbeck(1, 3, 0.4, initial=2),
        "c": jaxepi.Walk(0.3, initial=1.5),
        "d": jaxepi.Follower("beta", [5, 6]),
        "beta": jaxepi.Switching([0.2, 0.6], [[0, 1], [2, 0]], regime=1),
    }
    assert_same(problem.setup().model.components, expected)
    assert problem.noise_names() == ["s", "driver.b.sigma", "driver.c.sigma"]
    assert {"driver.a.mean", "driver.b.median", "driver.beta.values.1"} <= set(problem.values)


def test_a_switching_rate_can_move_without_its_diagonal():
    problem = sir_scenario(CHAIN, "driver.beta.rates = [[-1, 1], [2, -2]]").problem
    moved = problem.updated({"driver.beta.rates": [[-1, 3], [2, -2]]}).setup()
    np.testing.assert_array_equal(moved.model.components["beta"].generator, [[-3, 3], [2, -2]])


def test_the_first_regime_by_name_or_by_index():
    named = sir_scenario(
        CHAIN, "parameters.high = 0.6", "driver.beta.values.1 = high", "driver.beta.initial = high"
    ).problem
    assert named.setup().model.components["beta"].regime == 1
    assert not named.fixed_names()
    with pytest.warns(InputWarning, match="index, counted from 0, so the driver starts at 0.6"):
        assert components(CHAIN, "driver.beta.initial = 1")["beta"].regime == 1


def test_curves_equal_their_python_forms():
    loaded = sir_scenario(
        "parameters = { lifted = 60, levels = [1, 2, 3, 4], year = 365 }",
        'curve.beta = { kind = "steps", at = [0, 2020-03-23, "2020-04-01", "lifted"] }',
        'curve.beta.values = "levels / sum(levels)"',
        'curve.b = { kind = "spline", every = "year / 4", values = [1, 2, 3, 2], period = "year" }',
        'curve.c = { kind = "linear", at = [2020-02-29, 2020-03-03T12:00:00], values = [0, 7] }',
        "initial.I = 10 * c",
    )
    problem = loaded.problem
    expected = {
        "beta": jaxepi.StepCurve([0, 22, 31, 60], [0.1, 0.2, 0.3, 0.4]),
        "b": jaxepi.SplineCurve(np.arange(4) * 365 / 4, [1, 2, 3, 2], period=365.0),
        "c": jaxepi.LinearCurve([-1, 2.5], [0, 7]),
    }
    assert_same(problem.setup().model.components, expected)
    assert problem.setup().initial["I"] == approx(20)
    assert len(loaded.groups) == 1
    assert problem.time_names() == [
        *(f"curve.beta.at.{n}" for n in range(3)),
        "lifted",
        "curve.c.at",
    ]
    assert problem.fixed_names() == {"year"}
    with pytest.raises(InputError, match=r"year sets the period of curve\.b"):
        problem.require_variable(["year"])


def test_the_value_of_a_time_may_be_a_date_wherever_it_is_given():
    loaded = sir_scenario(
        "parameters.day = 2020-03-23",
        'curve.beta = { kind = "steps", at = [0, "day"], values = [0.5, 0.2] }',
        'fit = { estimate = ["day"], bounds.day = [2020-03-11, 40] }',
        "sweep.grid.day = { from = 2020-03-02, to = 2020-03-04, points = 3 }",
        'intervention = [{ name = "earlier", set.day = 2020-03-16 }]',
    )
    document = loaded.document
    assert loaded.problem.values["day"] == 22
    assert document.fit.bounds["day"] == [10, 40]
    assert document.sweep.grid["day"] == {"from": 1, "to": 3, "points": 3}
    assert document.intervention[0].set == {"day": 15}
    jsonschema.validate(
        json.loads(json.dumps(loaded.raw, default=str)), document.model_json_schema()
    )


def test_values_have_gradients_under_their_keys():
    problem = sir_scenario(
        'curve.beta = { kind = "linear", at = [0, 10], values = [0.5, 0.1] }'
    ).problem

    def infections(values):
        setup = problem.build(values)
        dynamics = Dynamics(setup.model, setup.initial)
        return dynamics.flows(4.0, dynamics.start())[0].rate.sum() / 9.9

    slopes = eqx.filter_jit(jax.grad(infections))(problem.values)
    np.testing.assert_allclose(slopes["curve.beta.values"], [0.6, 0.4])
    np.testing.assert_allclose(slopes["curve.beta.at"], [0.024, 0.016])


def test_a_curve_by_group_sets_the_number_of_groups():
    curve = 'curve.beta = { kind = "steps", at = [0, 9, 20], values = [[1, 2], [3, 4], [5, 6]] }'
    assert len(sir_scenario(curve).groups) == 2
    scaled = ("parameters = { N = [4, 6], k = [1, 2, 3] }", 'curve.beta.values = "k / sum(N)"')
    assert len(sir_scenario(curve, *scaled, "initial.S = N").groups) == 2
    mixed = components(curve, "parameters.v = [1, 2]", 'curve.beta.values = ["v", [3, 4], 5]')
    np.testing.assert_array_equal(mixed["beta"].values, [[1, 2], [3, 4], [5, 5]])


def test_a_curve_can_stand_for_the_parameter_of_a_family():
    raw = scenario("ratio-sirs").raw | {"noise": {}}
    del raw["parameters"]["transmission"]
    raw["curve"] = {"transmission": {"kind": "linear", "every": 10, "values": [1, 5]}}

    def drift(loaded):
        setup = loaded.problem.setup()
        dynamics = Dynamics(setup.model, setup.initial)
        return jax.jit(lambda: dynamics.flow_drift(5.0, dynamics.start())["I"])()

    family = scenario("ratio-sirs", noise={})
    assert drift(Scenario("s.toml", raw, Files(EXAMPLES))) == approx(drift(family))


def test_events_equal_their_python_forms():
    problem = sir_scenario(
        "parameters = { beta = 0.5, doses = 20 }",
        "define.alarm = I >= 100",
        """event = [
            { name = "first dose", at = 2020-03-11, every = 7, from = "S", to = "R", amount = 30 },
            { rate = 0.1, to = "I", amount = "doses / 10" },
            { name = "cull", when = "alarm * (t < 50)", set = { I = "I / 2", R = 0 } },
        ]""",
        "event.1.rate = 0.2",
    ).problem
    built = problem.setup().model.components
    assert_same(built["first dose"], jaxepi.TimedEvent(10, 7.0, source="S", target="R", amount=30))
    assert_same(built["1"], jaxepi.PoissonEvent(0.2, target="I", amount=2))
    assert built["cull"].when(45.0, {"I": np.array(130.0)}) == 5
    assert built["cull"].set["I"](0.0, {"I": np.array(130.0)}) == 65
    assert problem.time_names() == ["event.first dose.at"]
    assert {"event.first dose.amount", "event.1.rate", "event.cull.set.R"} <= set(problem.values)
    problem.require_variable(["event.first dose.at"])


def test_an_event_may_lie_in_a_forecast_or_in_a_run_without_end():
    late = 'event = [{ at = 100, to = "I", amount = 1 }]'
    assert components(BETA, late, "forecast.horizon = 14")
    assert components(BETA, late, "time = { start = 0 }")


def test_a_repeat_keeps_its_decimal_length_in_single_precision():
    with jax.enable_x64(False):
        built = components(BETA, 'event = [{ at = 0, every = 0.1, to = "I", amount = 1 }]')
    assert built["0"].every == 0.1


def test_routes_and_a_shared_brownian_motion():
    setup = sir_scenario(
        "parameters = { beta = 0.5, moves = [[0.25, 1], [0.75, 0]] }",
        """flow = [
            { from = "S", to = "S", rate = "0.1 * S", route = "next" },
            { from = "I", to = "R", rate = "I", route = "moves", noise = "I", brownian = "w" },
            { name = "import", to = "I", rate = "beta", brownian = "w" },
        ]""",
        'noise = { kind = "flow", sigma = { import = 0.1 } }',
    ).problem.setup()
    dynamics = Dynamics(setup.model, setup.initial)
    drift = jax.jit(lambda: dynamics.flow_drift(0.0, dynamics.start()))()
    np.testing.assert_allclose(drift["S"], [-99, 99])
    np.testing.assert_allclose(drift["R"], [12.5, 7.5])
    assert jaxepi.stochastic_equation(setup.model, setup.initial).noise_size == 2


def test_several_noise_modules():
    problem = sir_scenario(
        BETA,
        """noise = [
            { kind = "proportional", sigma = { I = 0.1 }, convention = "stratonovich" },
            { kind = "flow", sigma = { infection = 0.2 } },
            { kind = "demographic" },
        ]""",
        "noise.1.sigma.infection = 0.3",
    ).problem
    model = problem.setup().model
    modules = jaxepi.Proportional({"I": 0.1}), jaxepi.OnFlow({"infection": 0.3})
    assert_same(model.noise, (*modules, jaxepi.Demographic()))
    assert model.convention == "stratonovich"
    assert problem.noise_names() == ["noise.0.sigma.I", "noise.1.sigma.infection"]


def test_a_signed_compartment_and_a_period():
    problem = sir_scenario(
        "parameters = { beta = 0.5, week = 7 }",
        'model.signed = ["R"]',
        "model.period = week",
        "initial.R = -2",
        "flow.recovery.rate = R",
    ).problem
    model = problem.setup().model
    assert (model.signed, model.forcing_period) == (("R",), 7)
    assert problem.fixed_names() == {"week"}


def test_blueprints_differ_with_the_structure():
    base = (
        CHAIN,
        "parameters.gap = 7",
        'event = [{ at = 1, every = "gap", to = "I", amount = 1 }]',
    )
    changes = ("parameters.gap = 8", "event.0.to = S", "driver.beta.by_group = true")
    blueprints = [sir_scenario(*base, change).problem.blueprint for change in changes]
    assert (
        len(
            {
                sir_scenario(*base).problem.blueprint,
                sir_scenario(*base).problem.blueprint,
                *blueprints,
            }
        )
        == 4
    )


@pytest.mark.slow
def test_a_lockdown_and_a_pulse_agree_with_scipy_and_survive_saving(tmp_path):
    loaded = sir_scenario(
        'curve.beta = { kind = "steps", at = [2020-03-01, 2020-03-11], values = [0.5, 0.2] }',
        'event = [{ at = [2020-03-06], from = "S", to = "R", amount = "0.3 * S" }]',
        "time = { start = 2020-03-01, end = 2020-03-21, step = 0.001, save_every = 20 }",
        "simulate.paths = 1",
    )

    def field(_, y, beta):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - 0.25 * y[1]]

    y = np.array([990.0, 10.0])
    for span, beta, kept in (((0, 5), 0.5, 0.7), ((5, 10), 0.5, 1), ((10, 20), 0.2, 1)):
        y = solve_ivp(field, span, y, args=(beta,), rtol=1e-10).y[:, -1] * [kept, 1]
    result = jaxepi.run(loaded, "simulate")
    assert np.ravel(result.summary["mean"]["I"])[-1] == approx(y[1], rel=1e-3)

    result.to_datatree().to_netcdf(tmp_path / "simulate.nc", engine="h5netcdf")
    stored = jaxepi.load_result(tmp_path / "simulate.nc").scenario
    assert stored.document.event[0].at == [datetime.date(2020, 3, 6)]
    assert stored.digest() == loaded.digest()


@pytest.mark.slow
def test_the_total_of_an_event_can_be_observed(tmp_path):
    (tmp_path / "doses.csv").write_text("day,doses\n2020-03-08,30\n2020-03-15,60\n")
    loaded = sir_scenario(
        BETA,
        'event = [{ name = "first dose", at = 5, every = 4, from = "S", to = "R", amount = 30 }]',
        f"data = {{ file = '{tmp_path / 'doses.csv'}', time = 'day' }}",
        'observe = [{ column = "doses", distribution = "normal", sd = 1 }]',
        "observe.0.mean = total('first dose')",
        "fit = { estimate = [] }",
    )
    assert jaxepi.run(loaded, "fit").summary["log_likelihood"] == approx(-np.log(2 * np.pi))


@pytest.mark.slow
def test_the_driver_of_the_example_has_its_stationary_mean():
    setup = scenario("random-environment").problem.setup()
    paths = 4000
    ensemble = simulate(
        setup.model, setup.initial, [0, 5], paths=paths, step=0.1, key=KEY, quantiles=()
    )
    error = ensemble.sd["beta"] / np.sqrt(paths)
    within(ensemble.mean["beta"], 0.2 * np.exp(0.4**2 / (4 * 0.5)), error)


@pytest.mark.slow
def test_the_pulses_of_the_example_lower_r0_by_the_mean_susceptible_share():
    flat = scenario("pulse-vaccination", curve__season__values=[1, 1, 1, 1])
    kept = np.exp(-0.25)
    immune_after_pulse = 0.5 / (1 - 0.5 * kept)
    susceptible = 1 - immune_after_pulse * (1 - kept) / 0.25
    assert jaxepi.run(flat, "analyze").summary["r0"] == approx(3 * susceptible, rel=1e-3)
