"""Two groups from one long file, with every kind of reporting at once, under each method.

People arrive at constant rates, so whole counts are Poisson, and every mean has a closed form.
"""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats as st
from cases import approx, cli, strict_json, within

import jaxepi

pytestmark = pytest.mark.validate
SCENARIO = """
format = 1
model = { compartments = ["X"], groups = ["young", "old"] }
parameters = { rate = [25, 5], week = [1, 1, 1, 1, 1, 1, 1], lag = 4 }
flow = [{ name = "arrival", to = "X", rate = "rate" }]
time = { start = 2023-01-01, end = 2023-02-12, step = 0.5 }
data = { file = "y.csv", time = "date" }
forecast = { horizon = 7, backtest = 1 }

[[observe]]
column = "y"
where = { age = "young" }
group = "young"
mean = "total(arrival)"
distribution = "poisson"
weekday = "week"
delay = { kernel = "gamma", shape = 2, mean = "lag", history = 0 }

[[observe]]
column = "y"
where = { age = "old" }
group = "old"
mean = "total(arrival)"
distribution = "poisson"
gaps = "accumulate"
delay = { kernel = "table", file = "lags.csv" }

[fit]
estimate = ["rate", "lag", "week"]
particles = 200
draws = 400
warmup = 200
bounds = { rate = [0, 100] }
prior = { lag = "log-normal(1.4, 1)" }
"""
DAYS = np.arange(1, 43)
WORKING = (DAYS - 1) % 7 < 5
COVERED = np.where((DAYS[WORKING] % 7 == 1) & (DAYS[WORKING] > 1), 3, 1)
WEEK = np.array([0.6, 1.3, 1.3, 1.2, 1.1, 0.8, 0.7])


def young(rate, lag, week):
    edges = np.arange(43)
    reported = edges * st.gamma.cdf(edges, 2, 0, lag / 2) - lag * st.gamma.cdf(edges, 3, 0, lag / 2)
    return rate * np.diff(reported) * np.tile(week / week.mean(), 6)


GENERATOR = np.random.default_rng(0)
YOUNG = GENERATOR.poisson(young(60, 5, WEEK))
OLD = GENERATOR.poisson(7 * COVERED)


def log_likelihood(z):
    rate, other, lag, *week = np.exp(z)
    old = np.where(
        OLD < 5, st.poisson.logcdf(4, other * COVERED), st.poisson.logpmf(OLD, other * COVERED)
    )
    # The first Monday would cover two days before the start, and is left out.
    return st.poisson.logpmf(YOUNG, young(rate, lag, np.array([1, *week]))).sum() + old[1:].sum()


@pytest.fixture
def path(tmp_path):
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(DAYS, "D")
    cells = [str(count) if count >= 5 else "<5" for count in OLD]
    parts = [
        pd.DataFrame({"date": dates, "age": "young", "y": YOUNG}),
        pd.DataFrame({"date": dates[WORKING], "age": "old", "y": cells}),
    ]
    pd.concat(parts).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "lags.csv").write_text("0,0\n2,1\n6,0\n")
    (tmp_path / "y.toml").write_text(SCENARIO)
    return tmp_path / "y.toml"


def maximum():
    best = scipy.optimize.minimize(lambda z: -log_likelihood(z), np.log([60, 7, 5, *[1] * 6]))
    rate, other, lag, *week = np.exp(best.x)
    week = np.array([1, *week])
    return {"rate": [rate, other], "lag": lag, "week": week / week.mean()}, -best.fun


@pytest.mark.parametrize(
    ("overrides", "errors"),
    [
        ({}, 0.01),
        ({"fit.method": "kalman", "fit.penalise": True}, 1),
        ({"fit.method": "nuts", "fit.chains": 2}, 1),
        # Whole counts add their own scatter to that of the reports.
        ({"fit.method": "particle", "fit.penalise": True, "simulate.solver": "multinomial"}, 1.5),
        (
            {
                "fit.method": "pmcmc",
                "simulate.solver": "gillespie",
                # A random walk in nine dimensions would need far more draws.
                "fit.estimate": ["rate", "lag"],
                "parameters.week": maximum()[0]["week"].tolist(),
                "fit.particles": 50,
                "fit.draws": 1500,
                "forecast.backtest": 0,
            },
            1.5,
        ),
    ],
    ids=["trajectory", "kalman", "nuts", "particle", "pmcmc"],
)
def test_each_method_lands_near_the_maximum_and_reaches_a_report(path, overrides, errors):
    result = jaxepi.run(jaxepi.load_scenario(path, overrides))
    assert result.failure is None
    summary = result.summary["fit"]
    best, top = maximum()
    for name in overrides.get("fit.estimate", best):
        error = np.diff(summary["interval"][name])[..., 0] / 3.92
        within(summary["estimate"][name], best[name], error, errors, 0.12 * np.max(best[name]))
    if "fit.method" not in overrides:
        assert summary["log_likelihood"] == approx(top, abs=1e-3)
    assert not summary["checks"]["faults"]
    medians = np.array(result.summary["forecast"]["quantiles"]["y (old)"]["0.5"], dtype=float)
    truth = best["rate"][1] * np.array([3, 1, 1, 1, 1, np.nan, np.nan])
    assert medians == approx(truth, abs=2, nan_ok=True)
    jaxepi.save_result(result, path.with_name("out"))
    assert "lags.csv" in jaxepi.load_result(path.with_name("out")).scenario.files.contents


def test_single_precision_and_a_forecast_from_the_saved_fit(path):
    flags = "--json", "--precision=32", "--set=fit.method=kalman", "--set=forecast.backtest=0"
    fitted = strict_json(cli("fit", path, *flags, "--out", path.with_name("out")).stdout)
    assert fitted["estimate"]["rate"] == approx(maximum()[0]["rate"], rel=0.03)
    ahead = strict_json(cli("forecast", path, *flags, "--from-fit", path.with_name("out")).stdout)
    truth = fitted["estimate"]["rate"][0] * np.array(fitted["estimate"]["week"])
    assert ahead["quantiles"]["y (young)"]["0.5"] == approx(truth, abs=2)
