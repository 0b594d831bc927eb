"""Outcomes over the uncertainty of a fit."""

import math

import numpy as np
import pytest
from cases import approx, within

import jaxepi

SCENARIO = """
format = 1
model = { compartments = ["I"], infected = ["I"] }
parameters = { first = 90 }
flow = [{ from = "I", rate = "0.1 * I" }]
initial = { I = "first" }
time = { end = 3, step = 0.1 }
data = { file = "ill.csv", time = "day" }
observe = [{ column = "ill", mean = "I", distribution = "poisson" }]
fit = { estimate = ["first"], starts = 1, bands = false }
simulate = { paths = 256 }
outcome = [{ kind = "exceeds", level = 102 }]
"""


@pytest.mark.slow
def test_a_chance_allows_for_the_uncertainty_of_the_fit(tmp_path):
    (tmp_path / "ill.csv").write_text("day,ill\n1,90\n2,82\n3,74\n")
    (tmp_path / "case.toml").write_text(SCENARIO)
    scenario = jaxepi.load_scenario(tmp_path / "case.toml")
    fitted = jaxepi.run(scenario, "fit", curves=False)
    certain = jaxepi.run(scenario, "simulate", from_fit=fitted)
    assert any("can only be 0 or 1" in each for each in certain.warnings)

    changed = scenario.with_overrides({"simulate.draws": 1000})
    found = jaxepi.run(changed, "simulate", from_fit=fitted).summary["outcomes"]
    # The peak is the initial value.
    draws = fitted.fit.tables["draws"]["value"].to_numpy()[:, 0]
    chance = found["exceeds"]["over_draws"]
    assert chance["mean"] == approx(np.mean(draws > 102))
    assert found["peak_size"]["over_draws"]["interval"] == approx(
        np.quantile(draws, [0.025, 0.975])
    )
    # By Wald, its logarithm is normal about that of 246 / Σ exp(−0.1 t), with the variance 1/246.
    centre = 246 / np.exp(-0.1 * np.arange(1, 4)).sum()
    truth = 0.5 * math.erfc(np.log(102 / centre) * np.sqrt(246 / 2))
    within(chance["mean"], truth, chance["standard_error"])


@pytest.mark.slow
def test_plans_and_points_are_paired_on_the_fits_draws(tmp_path):
    (tmp_path / "ill.csv").write_text("day,ill\n1,90\n2,82\n3,74\n")
    (tmp_path / "case.toml").write_text(SCENARIO.replace("0.1 * I", "rate * I"))
    changes = {
        "parameters.rate": 0.1,
        "simulate": {"paths": 2, "draws": 1000},
        "outcome": [{"kind": "total", "of": "I"}],
        "intervention": [
            {"name": "faster", "set": {"rate": 0.2}},
            {"name": "fewer", "set": {"first": 75}},
        ],
        "sweep.grid.rate": [0.1, 0.2],
    }
    result = jaxepi.run(jaxepi.load_scenario(tmp_path / "case.toml", changes))
    draws = result.fit.tables["draws"]["value"].to_numpy()[:, 0]
    ends = {"baseline": draws * np.exp(-0.3), "faster": draws * np.exp(-0.6)}
    ends["fewer"] = np.full(len(draws), 75 * np.exp(-0.3))
    summary = result.summary["sweep"]
    for name in ("faster", "fewer"):
        plan = summary["interventions"][name]
        wanted = np.quantile(ends[name] - ends["baseline"], [0.025, 0.975])
        assert plan["difference"]["total"]["over_draws"]["interval"] == approx(wanted)
        lowest = np.mean(ends[name] == np.min(list(ends.values()), axis=0))
        assert 0.2 < lowest < 0.8
        assert plan["outcomes"]["total"]["over_draws"]["chance_lowest"] == approx(lowest)
    at_points = summary["outcomes"]["total"]["over_draws"]["mean"]
    assert at_points == approx([ends["baseline"].mean(), ends["faster"].mean()])
    assert "chance of the lowest" in str(result)
