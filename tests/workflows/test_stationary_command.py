"""`jaxepi stationary` on the SIS model of Gray et al. (2011), whose law is known."""

import numpy as np
import pytest
from cases import within
from scipy import integrate

import jaxepi

GRAY = """
format = 1
model = { compartments = ["S", "I"], infected = ["I"] }
parameters = { beta = 0.5, mu = 20, gamma = 25, N = 100, sigma = 0.02 }
flow = [
    { name = "birth", to = "S", rate = "mu*N" },
    { from = "S", to = "I", rate = "beta*S*I", noise = "sigma*S*I", infection = true },
    { name = "recovery", from = "I", to = "S", rate = "gamma*I" },
    { name = "dS", from = "S", rate = "mu*S" },
    { name = "dI", from = "I", rate = "mu*I" },
]
initial = { S = 90, I = 10 }
time = { step = 0.001 }
"""


@pytest.fixture
def gray(tmp_path):
    path = tmp_path / "gray.toml"
    path.write_text(GRAY)
    return path


def exact_density():
    """exp(∫ 2a/b²)/b², for dI = a dt + b dW, on a grid that is fine near zero."""
    x = np.geomspace(1e-6, 90, 200_001)
    drift = 0.5 * (100 - x) * x - 45 * x
    variance = (0.02 * (100 - x) * x) ** 2
    density = np.exp(integrate.cumulative_trapezoid(2 * drift / variance, x, initial=0)) / variance
    return x, density / integrate.trapezoid(density, x)


@pytest.mark.slow
def test_the_law_of_grays_model(gray, tmp_path):
    x, density = exact_density()
    mean = integrate.trapezoid(x * density, x)
    sd = np.sqrt(integrate.trapezoid((x - mean) ** 2 * density, x))
    assert (mean, sd) == pytest.approx((6.49351, 4.77173), rel=1e-5)
    distribution = integrate.cumulative_trapezoid(density, x, initial=0)

    result = jaxepi.run(gray, "stationary")
    law = result.summary
    for key, exact in (("mean", mean), ("sd", sd)):
        assert law[key]["I"] == pytest.approx(exact, rel=0.01)
        within(law[key]["I"], exact, law[f"{key}_error"]["I"])
    for level, state in law["quantiles"].items():
        exact = np.interp(float(level), distribution, x)
        within(state["I"], exact, law["quantile_error"][level]["I"])
    bins = law["density"]["I"]
    centres = np.array(bins["x"])
    half = (centres[1] - centres[0]) / 2
    shares = np.interp(centres + half, x, distribution) - np.interp(centres - half, x, distribution)
    within(bins["density"], shares / (2 * half), bins["error"])

    # At I = 10 deviations decay at the rate 5, under noise of 0.02 × 90 × 10.
    assert law["linear_noise"]["mean"]["I"] == pytest.approx(10)
    assert law["linear_noise"]["sd"]["I"] == pytest.approx(18 / np.sqrt(2 * 5))
    written = {path.name for path in jaxepi.save_result(result, tmp_path / "out")}
    assert {"stationary.png", "stationary-law.csv", "stationary-density.csv"} <= written
    assert jaxepi.load_result(tmp_path / "out" / "stationary.nc").summary == law


def test_without_a_law_the_states_are_null(gray, tmp_path):
    gray.write_text(GRAY.replace('noise = "sigma*S*I", ', ""))
    result = jaxepi.run(gray, "stationary")
    assert [result.summary[key] for key in ("mean", "sd", "quantiles", "density")] == [None] * 4
    assert "Nothing in the model is random" in result.summary["reason"]


def test_a_run_is_refused_before_its_first_step(gray):
    changes = {"flow.birth.rate": "mu*N*(1 + t)", "stationary.seed": 1}
    started = []
    with pytest.raises(jaxepi.InputError, match="stationary: the rates depend on time"):
        jaxepi.run(
            jaxepi.load_scenario(gray, changes), progress=lambda task, _: started.append(task)
        )
    assert not started
