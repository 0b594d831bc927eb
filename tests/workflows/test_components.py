"""The commands on scenarios with drivers, curves, events, routes and a period."""

import datetime
import html
import re

import numpy as np
import pandas as pd
import pytest
from cases import cli, strict_json, within
from scipy import integrate

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.report.diagram import flow_diagram
from jaxepi.report.equations import typeset
from jaxepi.workflows.context import Context
from jaxepi.workflows.criterion import criterion_of

LOCKDOWN = """
format = 1
model = { compartments = ["S", "I"], infected = ["I"] }
parameters = { beta = 0.4, lockdown = 17.0 }
driver.mood = { kind = "log-ou", reversion = 1, median = 1, sigma = 0.02 }
curve.contact = { kind = "steps", at = [0, "lockdown"], values = [1, 0.3] }
event = [{ name = "arrivals", at = 2020-03-06, to = "I", amount = 30 }]
initial = { S = 100000, I = 20 }
time = { start = 2020-03-01, end = 2020-04-10, step = 0.25 }
data = { file = "ill.csv", time = "date" }
observe = [{ column = "ill", mean = "I", distribution = "poisson" }]
fit = { estimate = ["lockdown"], starts = 1, particles = 64 }
simulate = { paths = 256 }
sweep = { grid = { beta = [0.3, 0.4] } }
forecast = { horizon = 3 }

[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "beta * mood * contact * S * I / 100000"
infection = true

[[flow]]
name = "recovery"
from = "I"
rate = "0.2 * I"
"""

PULSES = """
format = 1
model = { compartments = ["S", "I"], infected = ["I"] }
flow = [
    { name = "birth", to = "S", rate = "1" },
    { name = "death", from = "S", rate = "S" },
    { name = "infection", from = "S", to = "I", rate = "6 * S * I", infection = true },
    { name = "removal", from = "I", rate = "2 * I" },
]
event = [{ name = "vaccination", at = 0, every = 1, from = "S", amount = "S / 2" }]
initial = { S = 1, I = 0.01 }
time = { end = 3, step = 0.01 }
"""

AGES = """
format = 1
model = { compartments = ["S", "I"], infected = ["I"], groups = ["young", "old"] }
parameters = { moves = [[0, 1], [1, 0]] }
driver.beta = { kind = "switching", values = [1, 2], rates = [[0, 1], [1, 0]] }
curve.season = { kind = "linear", at = [0, 1], values = [1, 2], period = 2 }
flow = [
    { name = "ageing", from = "S", to = "S", rate = "S", route = "next" },
    { name = "travel", from = "I", to = "I", rate = "I", route = "moves" },
    { name = "infection", from = "S", to = "I", rate = "beta*season*S*I", infection = true },
    { name = "recovery", from = "I", to = "S", rate = "I", noise = "0.1 * I", brownian = "luck" },
    { name = "death", from = "I", rate = "I", noise = "0.2 * I", brownian = "luck" },
]
event = [{ name = "cull", when = "I > 5", set = { I = "I / 2" } }]
noise = [{ kind = "demographic" }, { kind = "proportional", sigma = { S = 0.1 } }]
initial = { S = 10, I = 1 }
time = { end = 3, step = 0.01 }
"""


def written(folder, text):
    (folder / "scenario.toml").write_text(text)
    return folder / "scenario.toml"


def write_counts(folder):
    """Counts from SciPy's solution, with the lockdown on day 20 and the driver at its median."""

    def field(t, y, contact):
        infections = 0.4 * contact * y[0] * y[1] / 100000
        return -infections, infections - 0.2 * y[1]

    y = np.array([100000.0, 20.0])
    ill = []
    for day in range(40):
        y = integrate.solve_ivp(field, (0, 1), y, args=(1 if day < 20 else 0.3,), rtol=1e-9).y[
            :, -1
        ]
        y[1] += 30 * (day + 1 == 5)
        ill.append(y[1])
    dates = pd.date_range("2020-03-02", periods=40)
    counts = np.random.default_rng(0).poisson(ill)
    pd.DataFrame({"date": dates, "ill": counts}).to_csv(folder / "ill.csv", index=False)


@pytest.mark.slow
def test_a_run_with_a_driver_a_curve_and_an_event(tmp_path):
    write_counts(tmp_path)
    out = tmp_path / "out"
    found = strict_json(cli("run", written(tmp_path, LOCKDOWN), "--json", "--out", out).stdout)
    assert list(found) == ["data", "fit", "analyze", "simulate", "sweep", "forecast"]

    fit = found["fit"]
    low, high = fit["interval"]["lockdown"]
    within(fit["estimate"]["lockdown"], 20, (high - low) / (2 * 1.96))
    assert fit["dates"]["lockdown"]["estimate"] == str(datetime.date(2020, 3, 21))
    assert any("driver mood" in warning for warning in fit["warnings"])

    simulated = found["simulate"]
    for state in (fit["filtered_mean"], simulated["mean"], found["sweep"]["final_mean"]):
        assert list(state) == ["S", "I", "mood"]
    # The driver's log has the variance σ²/2a, which is small enough to be that of the driver.
    within(simulated["sd"]["mood"][-1], 0.02 / np.sqrt(2), simulated["sd_error"]["mood"][-1])
    assert "mood" in set(pd.read_csv(out / "simulate-ensemble.csv")["compartment"])

    page = html.unescape(re.sub("<[^>]*>", "", (out / "report.html").read_text()))
    for text in ("dlog(mood)=", "contact(t): steps", "event arrivals, at 2020-03-06", "as a date"):
        assert text in page


@pytest.mark.slow
def test_analyze_gives_the_cycle_and_the_periodic_r0(tmp_path):
    result = jaxepi.run(written(tmp_path, PULSES), "analyze")
    found = result.summary
    # Between pulses S = 1 − (1 − S₀)e⁻ᵗ, and each pulse halves it.
    after_pulse = (1 - np.exp(-1)) / (2 - np.exp(-1))
    average = 1 - (1 - after_pulse) * (1 - np.exp(-1))
    assert (found["period"], found["endemic"]) == (1, None)
    assert found["r0"] == pytest.approx(3 * average, rel=1e-5)
    assert 0 <= found["r0_error"] < 1e-4
    assert found["disease_free"] == pytest.approx({"S": after_pulse, "I": 0})
    cycle = found["disease_free_cycle"]
    exact = 1 - (1 - after_pulse) * np.exp(-np.array(cycle["time"][:-1]))
    np.testing.assert_allclose(cycle["state"]["S"][:-1], exact, rtol=1e-5)
    files = {path.name for path in jaxepi.save_result(result, tmp_path / "out")}
    assert {"analyze-cycle.csv", "analyze-cycle.png"} <= files


def test_the_equations_and_the_diagram_show_every_part(tmp_path):
    scenario = jaxepi.load_scenario(written(tmp_path, AGES))
    markup = "\n".join(line.markup or html.escape(line.text) for line in typeset(scenario))
    text = html.unescape(re.sub("<[^>]*>", "", markup.replace("<msqrt>", "√")))
    for part in (
        "dFageingof the group before",
        "moves·dFtravel",
        "0.1·IdWluck+√IdW",
        "σSSdW",
        "beta switches among [1, 2]",
        "season(t): straight lines through [1, 2] at [0, 1], with the period 2",
        "event cull, when I > 5: I becomes I / 2",
    ):
        assert part in text
    labels = "\n".join(
        each.get_text() for each in flow_diagram(Dynamics(scenario.model)).axes[0].texts
    )
    assert "ageing (between groups)" in labels
    assert "event cull" in labels


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"threshold.criterion": "mean-square"}, "threshold: the driver 'mood' has no exact"),
        ({"stationary.seed": 0}, "stationary: the rates depend on time"),
        (
            {"driver.mood": {"kind": "switching", "values": [1, 2], "rates": [[0, 1], [1, 0]]}},
            "fit: 'mood' jumps at random",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_any_step(tmp_path, changes, message):
    write_counts(tmp_path)
    scenario = jaxepi.load_scenario(written(tmp_path, LOCKDOWN), changes)
    started = []
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.run(scenario, progress=lambda task, _: started.append(task))
    assert not started


def test_a_stated_period_comes_before_the_span_of_the_covariates(tmp_path):
    (tmp_path / "weather.csv").write_text("day,rain\n0,1\n3,1\n")
    path = written(tmp_path, PULSES.replace("6 * S", "rain * S"))
    changes = {
        "covariates": {"file": "weather.csv", "time": "day"},
        "threshold.criterion": "extinction",
    }

    def period(changes):
        context = Context(jaxepi.load_scenario(path, changes), None, None, curves=False)
        return criterion_of(context)[0].period

    assert period(changes) == 3
    assert period(changes | {"model.period": 1}) is None
