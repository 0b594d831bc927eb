"""Plans over a fit's draws, from its start and from its filtered state."""

import shutil

import jax
import numpy as np
import pytest
from cases import EXAMPLES, approx, cli, sir_scenario, strict_json, within
from scipy import integrate, optimize

import jaxepi

KEY = jax.random.key(0)
AVERTED = """
format = 1
model = { compartments = ["S", "I", "R"], infected = ["I"] }
parameters = { beta = 0.5, coverage = 0 }
flow = [
    { name = "infection", from = "S", to = "I", rate = "beta * S * I / 2e6", infection = true },
    { from = "I", to = "R", rate = "0.25 * I" },
]
event = [{ at = 36, from = "S", to = "R", amount = "coverage * S" }]
initial = { S = 2e6, I = 10 }
time = { end = 200, step = 0.25 }
data = { file = "cases.csv", time = "day" }
fit = { estimate = ["beta"], starts = 1, bands = false }
simulate = { paths = 2, draws = 50 }
intervention = [{ name = "vaccine", set = { coverage = 0.2 } }]
outcome = [{ name = "cost", kind = "total", of = "total(infection) + 4e6 * coverage" }]

[[observe]]
column = "cases"
mean = "0.3 * total(infection)"
distribution = "negative-binomial"
size = 3
"""


def infections(beta, coverage, times=(200,)):
    """How many have been infected by each of these `times`, which follow the vaccination."""

    def field(t, y):
        new = beta * y[0] * y[1] / 2e6
        return [-new, new - 0.25 * y[1], new]

    y = integrate.solve_ivp(field, [0, 36], [2e6, 10, 0], rtol=1e-9).y[:, -1] * [1 - coverage, 1, 1]
    return integrate.solve_ivp(field, [36, 200], y, rtol=1e-9, t_eval=times).y[2]


@pytest.fixture
def averted(tmp_path):
    (tmp_path / "cases.csv").write_text("day,cases\n7,28\n14,150\n21,1100\n28,5200\n35,31000\n")
    (tmp_path / "averted.toml").write_text(AVERTED)
    return jaxepi.load_scenario(tmp_path / "averted.toml")


def some_draws(result, count=50):
    every = result.fit.tables["draws"]["value"].to_numpy()[:, 0]
    return every[np.linspace(0, len(every) - 1, count).round().astype(int)]


@pytest.mark.slow
def test_infections_averted_and_weekly_cases_are_scipys_over_the_same_draws(averted):
    fit = jaxepi.run(averted, "fit", curves=False)
    by_draw = np.array(
        [[infections(beta, x, (49, 56, 200)) for x in (0, 0.2)] for beta in some_draws(fit)]
    )
    changes = by_draw[:, 1, 2] - by_draw[:, 0, 2]
    weekly = 0.3 * (by_draw[:, 1, 1] - by_draw[:, 1, 0])
    # The vaccine comes after the last row, so going on from there changes no difference.
    for onward in (False, True):
        scenario = averted.with_overrides({"simulate.from_last_row": onward})
        found = jaxepi.run(scenario, "sweep", from_fit=fit, curves=False).summary
        change = found["interventions"]["vaccine"]["difference"]["final_size"]["over_draws"]
        assert change["mean"] == approx(changes.mean(), rel=1e-6)
        assert change["interval"] == approx(np.quantile(changes, [0.025, 0.975]), rel=1e-6)
        assert change["standard_error"] == approx(changes.std(ddof=1) / 50**0.5, rel=1e-5)
        cases, row = found["series"]["vaccine"]["cases"], found["series_time"].index(56)
        assert cases["mean"][row] == approx(weekly.mean(), rel=1e-6)
        assert cases["high"][row] == approx(np.quantile(weekly, 0.975), rel=1e-6)
        assert (found["series_time"][0], cases["period"]) == (42 if onward else 7, 7)
        assert found["uncertainties"] == ["parameters"] and not found["warnings"]


@pytest.mark.validate
def test_the_best_coverage_over_the_draws_is_scipys(averted):
    table = {"control": {"minimise": "cost", "vary": {"coverage": [0, 1]}}, "intervention": []}
    cheaper = [{"name": "cost", "kind": "total", "of": "total(infection) + 1e6 * coverage"}]
    result = jaxepi.run(averted.with_overrides(table | {"outcome": cheaper}), "control")
    draws = some_draws(result)

    def cost(coverage):
        return np.mean([infections(beta, coverage) for beta in draws]) + 1e6 * coverage

    best = optimize.minimize_scalar(cost, bounds=(0.2, 1), options={"xatol": 1e-4})
    found = result.summary
    assert found["objective"] == approx(cost(found["values"]["coverage"]), rel=1e-6)
    assert found["objective"] == approx(best.fun, rel=1e-4)


def test_going_on_from_the_last_row_needs_a_fit_and_a_future(averted):
    onward = averted.with_overrides({"simulate.from_last_row": True})
    with pytest.raises(jaxepi.InputError, match="from_last_row needs a fit"):
        jaxepi.run(sir_scenario("parameters.beta=1", "simulate.from_last_row=true"), "simulate")
    with pytest.raises(jaxepi.InputError, match=r"at 35.0, and time.end is no later"):
        jaxepi.run(onward.with_overrides({"time.end": 35, "event.0.at": 20}))


class Wandering(jaxepi.AbstractDriftDiffusion):
    compartments, infected = ("X",), ()
    push: float = 0.0

    def drift(self, t, x):
        return {"X": self.push}

    def diffusion(self, t, x):
        return {"noise": {"X": 1.0}}


@pytest.mark.validate
@pytest.mark.parametrize("method", [jaxepi.KalmanFilter(0.25), jaxepi.ParticleFilter(20_000, 0.25)])
def test_paths_go_on_from_the_filtered_law(method):
    from scipy.stats import norm

    data = jaxepi.Data([1, 2], {"seen": [2.0, 5.0]})
    model = Wandering(signed=("X",))
    fit = jaxepi.fit(
        model, {"X": 0.0}, data, jaxepi.Normal("X", sd=1.0), estimate=[], likelihood=method, key=KEY
    )
    outcomes = {"end": jaxepi.AtEnd(lambda t, x, total: x["X"]), "area": jaxepi.Integral("X")}
    outcomes["over"] = jaxepi.Exceeds("X", level=6)
    found = jaxepi.project(
        fit, {"up": {"push": 1}}, [2, 6], outcomes=outcomes, paths=16_000, step=0.25, key=KEY
    )
    # By Kalman's equations, the state at the last row has this mean and variance.
    mean, variance = 1 + 0.6 * 4, 0.6
    end, area, over = (found.outcomes["baseline"][name] for name in outcomes)
    # The filter's own error is about that of a thousand of its particles.
    filtered = (variance / 1000) ** 0.5
    within(end.mean, mean, np.hypot(end.standard_error, filtered))
    within(area.mean, 4 * mean, np.hypot(area.standard_error, 4 * filtered))
    assert end.predictive_interval == approx(
        norm.interval(0.95, mean, (variance + 4) ** 0.5), abs=0.2
    )
    chance = norm(mean, variance**0.5).expect(lambda x: min(2 * norm.sf((6 - x) / 2), 1))
    within(over.mean, chance, np.hypot(over.standard_error, 0.2 * filtered))
    assert found.differences["up"]["end"].predictive_interval == approx([4, 4])
    assert found.series["up"]["seen"].mean == approx(mean + np.arange(1, 5), abs=0.2)
    assert found.uncertainties == ["state", "noise"]
    assert "on 95% of the paths" in str(found)
    assert found.plot().get_title("left") == "Seen"


@pytest.mark.validate
@pytest.mark.parametrize(
    "kernel", [{"kernel": "fixed", "length": 2.0}, {"kernel": "gamma", "shape": 3, "mean": 2.0}]
)
def test_the_past_of_a_delay_is_carried_over(kernel, tmp_path):
    shutil.copy(EXAMPLES / "delayed-sirs.toml", tmp_path)
    (tmp_path / "ill.csv").write_text("day,ill\n1,1.0\n2,1.4\n3,2.1\n")
    changes = {
        "delay.infection": kernel,
        "noise.sigma": {"I": 0},
        "data": {"file": "ill.csv", "time": "day"},
        "observe": [{"column": "ill", "mean": "I", "distribution": "normal", "sd": 0.3}],
        "fit": {"estimate": [], "bands": False},
        "simulate": {"paths": 2},
        "time.end": 8,
    }
    scenario = jaxepi.load_scenario(tmp_path / "delayed-sirs.toml", changes)
    fit = jaxepi.run(scenario, "fit", curves=False)
    whole, onward = (
        jaxepi.run(
            scenario.with_overrides({"simulate.from_last_row": x}), "simulate", from_fit=fit
        ).summary
        for x in (False, True)
    )
    assert onward["time"] == whole["time"][6:]
    assert onward["mean"]["I"] == approx(whole["mean"]["I"][6:], rel=1e-8)


@pytest.mark.validate
def test_a_plan_that_acts_only_before_the_last_row_says_so(averted):
    scenario = averted.with_overrides(
        {"event.0.at": 20, "simulate.from_last_row": True, "outcome": []}
    )
    assert any(
        "'vaccine' changes no outcome" in each
        for each in jaxepi.run(scenario, curves=False).warnings
    )


@pytest.mark.validate
def test_belgium_from_its_fit_to_the_best_use_of_two_million_doses(public_scenarios, tmp_path):
    deaths = "fatality * (total(onset) + 0.1 * total(onset_vaccinated))"
    outcomes = f"{{name='deaths', kind='total', of='{deaths}'}}"
    outcomes += ", {name='given', kind='total', of='total(vaccination)'}"
    table = "{minimise='deaths', vary={doses=[0, 0.02]}, limits={given=2.24e6}}"
    settings = "--set", f"outcome=[{outcomes}]", "--set", f"control={table}"
    done = cli("run", public_scenarios / "belgium.toml", "--json", "--out", tmp_path, *settings)
    found = strict_json(done.stdout)
    plans, best = found["sweep"]["interventions"], found["control"]
    for name in ("elderly first", "adults first"):
        low, high = plans[name]["difference"]["deaths"]["over_draws"]["interval"]
        assert low < high < 0
    # That plan keeps within the same limit, so the best one can be no worse.
    elderly = {
        name: x["over_draws"]["mean"] for name, x in plans["elderly first"]["outcomes"].items()
    }
    assert elderly["given"] < 2.24e6 and best["objective"] < elderly["deaths"]
    assert best["limits"]["given"] == approx(2.24e6, rel=1e-4)
    assert best["values"]["doses"][3] == 0.02 and not best["warnings"]
    assert {"control.png", "control-values.png", "sweep-plans.png"} < {
        x.name for x in tmp_path.iterdir()
    }
