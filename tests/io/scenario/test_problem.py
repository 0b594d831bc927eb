"""No value, name or column of a scenario's problem is ignored."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from cases import KEY, approx, sir_scenario

import jaxepi
from jaxepi import InputError
from jaxepi.io.files import Files
from jaxepi.io.results import Result, write_netcdf
from jaxepi.models.dynamics import Dynamics
from jaxepi.stability.explore.single_noise import without_other_noise

BEDS = (
    "parameters={beta=0.5, severity=0.1}",
    'define.ill="severity * I"',
    'outcome=[{name="beds", kind="peak-size", of="ill"},'
    ' {name="direct", kind="peak-size", of="severity * I"}]',
)
ARRIVALS = {
    "format": 1,
    "model": {"compartments": ["X"]},
    "parameters": {"z": 1},
    "flow": [{"name": "arrival", "to": "X", "rate": "z"}],
}


def arrivals(overrides, files=None):
    return jaxepi.Scenario("s", ARRIVALS, files, overrides)


@pytest.mark.slow
def test_outcomes_follow_a_sweep_and_an_intervention():
    scenario = sir_scenario(
        *BEDS,
        "simulate.paths=2",
        "sweep.grid.severity=[0.1, 0.2, 0.4]",
        'intervention=[{name="milder", set={severity=0.05}}]',
    )
    found = jaxepi.run(scenario, "sweep").summary
    peak = found["outcomes"]["peak_size"]["mean"][0]
    for name in ("beds", "direct"):
        assert found["outcomes"][name]["mean"] == approx([0.1 * peak, 0.2 * peak, 0.4 * peak])
    assert found["interventions"]["milder"]["difference"]["beds"]["mean"] == approx(-0.05 * peak)
    options = {"paths": 2, "step": 0.5, "key": KEY, "solver": "auto"}
    swept = jaxepi.sweep(scenario.problem, None, [0, 90], {"severity": [1, 3]}, **options)
    np.testing.assert_allclose(swept.outcomes["beds"].mean, [peak, 3 * peak])


def test_an_unknown_or_a_fixed_name_is_refused():
    delay = 'delay.late={of="I", kernel="gamma", shape="k", mean=3}'
    problem = sir_scenario("parameters={beta=0.5, k=2}", delay).problem
    for change in (problem.updated, problem.setup):
        with pytest.raises(InputError, match="Did you mean 'beta'"):
            change({"betta": 1.0})
        with pytest.raises(InputError, match="k sets the shape"):
            change({"k": 3.0})
        change(problem.values)
    with pytest.raises(InputError, match="k sets the shape"):
        jaxepi.sweep(problem, None, [0, 1], {"k": [2, 3]}, paths=2, step=0.5, key=KEY)
    with pytest.raises(InputError, match="k sets the shape"):
        jaxepi.critical_value(problem, jaxepi.MeanSquare(), "k")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("a", {"S": [0.6], "I": [0], "infection": [0, 0]}),
        ("s[1]", {"S": [0], "I": [0], "infection": [0, 1]}),
        ("beta", {"S": [0], "I": [0.1], "infection": [0, 0]}),
        ("initial.S", {"S": [0], "I": [0], "infection": [0, 0]}),
    ],
)
def test_alone_keeps_the_rates_and_the_noise_that_a_name_sets(name, expected):
    problem = sir_scenario(
        "parameters={beta=0.5, a=0.3, c=2, s=[0.1, 0.2]}",
        'flow.infection.noise="s * beta * I"',
        'noise={kind="proportional", sigma={S="c * a", I="0.2 * beta"}}',
    ).problem
    assert problem.noise_names() == ["a", "c"]
    setup = without_other_noise(problem, name).setup()
    dynamics = Dynamics(setup.model, setup.initial)
    infection = dynamics.flows(0.0, dynamics.start())[0]
    np.testing.assert_allclose(infection.rate, 0.5 * 990 * 10 / 1000)
    for source, value in (setup.model.noise.sigma | {"infection": infection.noise}).items():
        np.testing.assert_allclose(np.ravel(value), expected[source])


@pytest.mark.slow
def test_a_critical_sigma_alone_has_its_closed_form():
    """dX = −zX dt + σX dW is stable in mean square while σ² < 2z."""
    overrides = {
        "parameters.s": 0.3,
        "model.compartments": ["X", "Y"],
        "model.infected": ["X", "Y"],
        "flow": [
            {"from": "X", "rate": "z * X", "noise": "0.5 * X"},
            {"from": "Y", "rate": "z * Y"},
        ],
        "noise": {"kind": "proportional", "sigma": {"X": "s", "Y": "0.2 * z"}},
    }
    criterion = jaxepi.MeanSquare(about="disease-free")
    found = jaxepi.critical_value(arrivals(overrides).problem, criterion, "s", alone=True)
    assert found.value == approx(np.sqrt(2), rel=1e-6)


@pytest.mark.slow
def test_a_problem_is_fitted_without_a_fit_table():
    times = np.arange(1.0, 5.0)
    counts = np.array([3.0, 3.0, 7.0, 7.0])
    data = jaxepi.Data(times, {"seen": counts}, start=0.0)

    def fitted(problem, observation, estimate):
        return jaxepi.fit(problem, None, data, observation, estimate=estimate, key=KEY, starts=1)

    with pytest.raises(InputError, match="nothing is observed"):
        fitted(arrivals({}).problem, None, ["z"])
    observe = [{"column": "seen", "mean": "X", "distribution": "poisson"}]
    problem = arrivals({"observe": observe}).problem
    poisson = scipy.stats.poisson.logpmf(counts, times).sum()
    assert fitted(problem, None, []).log_likelihood == approx(poisson, rel=1e-6)
    found = fitted(problem, jaxepi.Normal("X", sd=1), ["z", "observation.sd"])
    slope = counts @ times / (times @ times)
    assert found.estimate["z"] == approx(slope, rel=1e-4)
    residual = np.sqrt(np.mean((counts - slope * times) ** 2))
    assert found.estimate["observation.sd"] == approx(residual, rel=1e-4)


@pytest.mark.parametrize(("column", "noun"), [("z", "a parameter"), ("X", "a compartment")])
def test_a_hidden_covariate_is_refused_but_a_stored_result_opens(column, noun, tmp_path):
    files = Files(tmp_path, {"c.csv": f"day,{column}\n0,0\n10,2\n".encode()})
    scenario = arrivals({"covariates": {"file": "c.csv", "time": "day"}}, files)
    message = f"both {noun} and the column '{column}' of covariates.file"
    with pytest.raises(InputError, match=message):
        _ = scenario.problem
    environment = {"versions": {}, "precision": 64, "devices": ""}
    write_netcdf(Result("run", {}, scenario, environment).to_datatree(), tmp_path / "run.nc")
    with pytest.warns(jaxepi.InputWarning, match=message):
        assert jaxepi.load_result(tmp_path).scenario.problem.values["z"] == 1


def power_law(exponent):
    flows = [
        {"name": "infection", "from": "S", "to": "E", "infection": True}
        | {"rate": "beta * S * I**p / 100000"},
        {"from": "E", "to": "I", "rate": "0.5 * E"},
        {"from": "I", "to": "R", "rate": "0.25 * I"},
    ]
    return arrivals(
        {
            "model": {"compartments": ["S", "E", "I", "R"], "infected": ["E", "I"]},
            "parameters": {"beta": 0.55, "p": exponent},
            "flow": flows,
            "initial": {"S": 99_990, "E": 10},
            "noise": {"kind": "proportional", "sigma": {"I": 0.1}},
            "observe": [{"column": "cases", "mean": "total(infection)", "distribution": "poisson"}],
        }
    ).problem


@pytest.mark.slow
def test_a_power_of_an_empty_compartment_is_fitted():
    def drift(t, y):
        infection = 0.6 * y[0] * max(y[2], 0) ** 0.97 / 1e5
        return [-infection, infection - 0.5 * y[1], 0.5 * y[1] - 0.25 * y[2]]

    days = np.arange(0.0, 71, 7)
    path = scipy.integrate.solve_ivp(drift, (0, 70), [99_990, 10, 0], t_eval=days, rtol=1e-10)
    data = jaxepi.Data(days[1:], {"cases": np.round(-np.diff(path.y[0]))}, start=0.0)
    found = jaxepi.fit(power_law(0.97), None, data, None, estimate=["beta"], key=KEY)
    assert found.converged
    assert found.estimate["beta"] == approx(0.6, abs=5e-5)
    assert np.isnan(found.r0)


@pytest.mark.slow
def test_a_power_below_one_is_not_linearised_at_zero():
    for exponent, r0 in [(0.97, np.nan), (0.999, np.nan), (1, 0.55 * 0.9999 / 0.25), (1.03, 0)]:
        setup = power_law(exponent).setup()
        found = jaxepi.reproduction_number(setup.model, setup.initial).value
        np.testing.assert_allclose(found, r0, rtol=1e-3)
        for criterion in (jaxepi.MeanSquare(about="disease-free"), jaxepi.Extinction()):
            if exponent < 1:
                margin = jaxepi.stability_margin(setup.model, criterion, setup.initial, key=KEY)
                assert margin.status == jaxepi.Status.steep


def test_a_problem_can_first_be_read_under_jit():
    scenario = sir_scenario("parameters.beta=0.5")
    assert jax.jit(lambda x: x * scenario.problem.values["beta"])(4.0) == 2
    assert scenario.problem.values["beta"] == 0.5
