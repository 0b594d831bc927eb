"""From files of surveillance data to fits, backtests and hub files."""

import io
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats as st
from cases import approx, cli, scenario, strict_json, within

import jaxepi
from jaxepi import InputError, InputWarning
from jaxepi.calibration.forecast import sampling
from jaxepi.cli.progress import TaskClock
from jaxepi.io.files import Files
from jaxepi.report.sections import ensembles, sections
from jaxepi.report.spreadsheets import csv_files
from jaxepi.summaries.ensembles import OutcomeSummary
from jaxepi.summaries.hub import as_taken, hub_labels

FILES = Path(__file__).parents[1] / "inputs" / "files"
ARRIVALS = """
format = 1
model = { compartments = ["X"] }
parameters = { rate = 90 }
flow = [{ name = "arrival", to = "X", rate = "rate" }]
time = { start = 2023-01-01, step = 0.5 }
data = { file = "y.csv", time = "date" }
observe = [{ column = "y", mean = "total(arrival)", distribution = "poisson" }]
fit = { estimate = ["rate"] }
"""


def arrivals(folder, values, overrides=None):
    """Daily counts of a constant flow, from a Monday on."""
    dates = pd.date_range("2023-01-02", periods=len(values))
    pd.DataFrame({"date": dates, "y": values}).to_csv(folder / "y.csv", index=False)
    return jaxepi.Scenario("y.toml", tomllib.loads(ARRIVALS), Files(folder), overrides)


@pytest.mark.parametrize(
    ("name", "overrides", "truth"),
    [
        pytest.param(
            "two-cadences", {"observe.1.gaps": "accumulate"}, [100, 1], marks=pytest.mark.slow
        ),
        pytest.param("two-cadences", {}, [100, 7], marks=pytest.mark.validate),
        pytest.param(
            "weekdays", {"observe.0.gaps": "accumulate"}, [100], marks=pytest.mark.validate
        ),
        pytest.param("weekdays", {}, [140], marks=pytest.mark.validate),
        pytest.param("monthly", {}, [100], marks=pytest.mark.validate),
    ],
)
def test_each_value_covers_its_own_period(name, overrides, truth):
    loaded = jaxepi.load_scenario(FILES / f"{name}.toml", overrides | {"fit.bands": False})
    summary = jaxepi.run(loaded, "fit").summary
    assert list(summary["estimate"].values()) == approx(truth, rel=1e-5)
    named = any('gaps = "accumulate"' in warning for warning in summary["warnings"])
    assert named == (not overrides and name != "monthly")


@pytest.mark.validate
def test_a_column_that_accumulates_is_forecast_in_its_own_rhythm():
    overrides = {"observe.0.gaps": "accumulate", "forecast": {"horizon": 7, "backtest": 1}}
    result = jaxepi.run(jaxepi.load_scenario(FILES / "weekdays.toml", overrides), "forecast")
    summary = result.steps["forecast"].summary
    medians = np.array(summary["quantiles"]["cases"]["0.5"], dtype=float)
    by_day = np.array([300, 100, 100, 100, 100, np.nan, np.nan])
    assert medians == approx(
        by_day[pd.DatetimeIndex(summary["time"]).day_of_week], rel=0.02, nan_ok=True
    )
    assert summary["backtest"]["coverage"]["0.5"] == 1
    assert "no process noise" in " ".join(summary["warnings"])
    assert (
        len(pd.read_csv(io.StringIO(dict(csv_files(result.steps))["forecast-hubverse.csv"])))
        == 5 * 23
    )


@pytest.mark.validate
@pytest.mark.parametrize("interval", ["wald", "profile"])
def test_weekday_factors_are_the_shares_of_each_day_with_their_intervals(tmp_path, interval):
    counts = np.random.default_rng(0).poisson(np.tile([50, 150, 140, 130, 120, 70, 40], 6))
    overrides = {
        "parameters.week": [2] * 7,
        "observe.0.weekday": "week",
        "fit.estimate": ["rate", "week"],
        "fit.interval": interval,
    }
    summary = jaxepi.run(arrivals(tmp_path, counts, overrides), "fit").summary
    sums = counts.reshape(6, 7).sum(axis=0)
    assert not summary["warnings"]
    assert summary["estimate"]["week"] == approx(sums / sums.mean(), rel=1e-4)
    assert summary["estimate"]["rate"] == approx(counts.mean(), rel=1e-4)
    errors = np.diff(np.log(summary["interval"]["week"]))[:, 0] / 3.92
    assert errors == approx(np.sqrt(1 / sums - 1 / sums.sum()), rel=0.01)
    assert summary["checks"]["aic"] == approx(14 - 2 * summary["log_likelihood"])


@pytest.mark.validate
def test_censored_cells_and_a_penalty_enter_the_maximum(tmp_path):
    cells = ["<5", 7, "<5", 5, "<5", "<5", ">9", 6]
    overrides = {"parameters.rate": 3, "fit.penalise": True, "fit.prior": {"rate": "gamma(20, 2)"}}
    summary = jaxepi.run(arrivals(tmp_path, cells, overrides), "fit").summary

    def height(rate):
        law = st.poisson(rate)
        return 4 * law.logcdf(4) + law.logpmf([7, 5, 6]).sum() + law.logsf(9)

    prior = st.gamma(20, 0, 0.5)
    best = scipy.optimize.minimize_scalar(lambda x: -height(x) - prior.logpdf(x), (3, 8)).x
    assert summary["estimate"]["rate"] == approx(best, rel=1e-5)
    assert summary["log_likelihood"] == approx(height(best), rel=1e-5)
    assert summary["penalised"]


@pytest.mark.slow
def test_estimates_come_before_the_bands_and_the_bands_resume(tmp_path, monkeypatch):
    loaded = arrivals(tmp_path, np.random.default_rng(0).poisson(100, 12))
    store, seen = {}, []

    def stop(task, share):
        if task == "bands" and share >= 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxepi.run(loaded, "fit", checkpoint=store, progress=stop, on_step=seen.append)
    (early,) = seen
    assert "bands" not in early.steps["fit"].tables
    recorded = len(store)
    resumed = jaxepi.run(loaded, "fit", checkpoint=store)
    assert len(store) - recorded == sampling._CHUNKS // 2
    assert resumed.summary["estimate"] == early.summary["estimate"]
    assert (
        resumed.steps["fit"]
        .tables["bands"]
        .equals(jaxepi.run(loaded, "fit").steps["fit"].tables["bands"])
    )


@pytest.mark.validate
def test_a_backtest_says_when_it_loses_and_names_each_origin(tmp_path):
    rising = np.round(50 * 1.1 ** np.arange(24))
    result = jaxepi.run(arrivals(tmp_path, rising, {"forecast": {"horizon": 3, "backtest": 2}}))
    scored = result.summary["forecast"]["backtest"]
    score, baseline = scored["weighted_interval_score"]["y"], scored["baseline_score"]["y"]
    assert scored["relative_score"]["y"] == approx(score / baseline)
    assert np.mean([each["baseline_score"] for each in scored["by_horizon"]["y"]]) == approx(
        baseline
    )
    assert "lose to the baseline" in " ".join(result.summary["forecast"]["warnings"])
    assert "the model loses to it" in sections(result)["forecast"].answer
    assert "fits poorly" in " ".join(result.summary["fit"]["warnings"])
    # Each refit is the mean of the rows that it was given.
    table = result.steps["forecast"].tables["backtest"]
    medians = table["quantiles"].sel(level=0.5).to_numpy()
    assert medians == approx(np.repeat([rising[:18].mean(), rising[:21].mean()], 3), abs=2)


def labels(**overrides):
    loaded = scenario("flu-forecast", **overrides)
    times = loaded.data.times[-1] + 7 * np.arange(1, loaded.document.forecast.horizon // 7 + 1)
    where = loaded.document.data.where
    return hub_labels(loaded.data, times, loaded.document.forecast, where.get("location"))


def test_flusight_counts_from_the_saturday_after_the_last_row():
    found = labels()
    assert (found.reference_date, found.location) == ("2031-02-15", "01")
    assert found.horizons.tolist() == [0, 1, 2, 3]
    assert labels(forecast__reference_date="2031-02-22").horizons.tolist() == [-1, 0, 1, 2]
    other = labels(forecast__target="admissions")
    assert (other.reference_date, other.horizons.tolist()) == ("2031-02-08", [1, 2, 3, 4])
    with pytest.warns(InputWarning, match="2 of the forecast's weeks are left out"):
        assert np.isnan(labels(forecast__horizon=42).horizons[4:]).all()


def test_the_other_hubs_of_the_cdc_have_the_same_rules():
    found = labels(forecast__target="wk inc covid hosp", forecast__location="6")
    assert (found.reference_date, found.location) == ("2031-02-15", "06")
    assert found.horizons.tolist() == [0, 1, 2, 3]
    values = np.array([-2.5, 0.4, 7.6])
    assert as_taken("wk inc covid hosp", values).tolist() == [0, 0, 8]
    assert as_taken("wk inc flu prop ed visits", values).tolist() == [0, 0.4, 1]
    assert as_taken("temperature", values).tolist() == values.tolist()


def test_an_unknown_name_in_an_observation_is_offered_the_columns_of_the_data(tmp_path):
    changes = {"observe.0.distribution": "binomial", "observe.0.trials": "tested"}
    with pytest.raises(InputError, match=r"'tested'. Choose from: X, rate, date, y"):
        _ = arrivals(tmp_path, [1, 2], changes).problem


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"forecast__reference_date": "2031-02-12"}, "Give a Saturday"),
        ({"forecast__reference_date": "2030-02-16"}, "Give the Saturday after the last row"),
        ({"forecast__target": {"valeu": "x"}}, "Did you mean 'value'"),
    ],
)
def test_a_hub_file_that_would_be_refused_is(overrides, message):
    with pytest.raises(InputError, match=message):
        labels(**overrides)


def test_the_time_left_follows_the_pace_after_compiling():
    clock = TaskClock("fit", 0.0)
    assert clock.times(30.0) == "30 s so far, time left not known yet"
    for second in range(1, 11):
        clock.advance(second / 50, 30.0 + second)
    assert clock.times(40.0) == "40 s so far, about 40 s left"


@pytest.mark.validate
def test_the_flu_template_writes_a_hub_file(tmp_path):
    cli("new", "flu-forecast", cwd=tmp_path)
    done = cli("run", "flu-forecast.toml", "--out", "out", cwd=tmp_path)
    assert done.stdout.index("dispersion") < done.stdout.index("Checks of the fit")
    hub = pd.read_csv(
        tmp_path / "out" / "forecast-hubverse.csv", dtype={"location": str}, parse_dates=[0, 3]
    )
    assert (hub["target_end_date"] - hub["reference_date"]).dt.days.equals(7 * hub["horizon"])
    assert set(hub["reference_date"].dt.day_name()) == {"Saturday"}
    assert (set(hub["horizon"]), set(hub["location"]), len(hub)) == ({0, 1, 2, 3}, {"01"}, 92)
    assert set(hub["target"]) == {"wk inc flu hosp"}
    assert hub["value"].dtype == int
    assert hub.groupby("horizon")["value"].is_monotonic_increasing.all()
    assert (
        strict_json((tmp_path / "out" / "run.json").read_text())["forecast"]["backtest"][
            "relative_score"
        ]["value"]
        < 1
    )


@pytest.mark.validate
def test_the_lockdown_template_recovers_what_made_its_data():
    summary = jaxepi.run(scenario("lockdown"), "fit").summary
    truth = {"r0": 2.4, "locked": 0.35, "reopened": 0.55, "drift": 0.025, "dispersion": 40}
    truth["weekday"] = [0.8, 1.1, 1.2, 1.2, 1.15, 0.9, 0.65]
    assert not summary["warnings"]
    for name, value in truth.items():
        error = np.diff(np.log(summary["interval"][name]))[..., 0] / 3.92
        within(np.log(summary["estimate"][name]), np.log(value), error, largest=0.3)
    # Later rows narrow Rₜ, except at the last.
    filtered, smoothed = (
        np.subtract(summary[x]["0.975"], summary[x]["0.025"]) for x in ("rt", "rt_smoothed")
    )
    assert smoothed.mean() < 0.8 * filtered.mean()
    assert smoothed[-1] == approx(filtered[-1])


@pytest.mark.slow
def test_particle_mcmc_from_a_scenario_has_the_files_of_nuts(tmp_path):
    counts = np.random.default_rng(0).poisson(5, 10)
    fit = {
        "method": "pmcmc",
        "estimate": ["rate"],
        "particles": 50,
        "prior": {"rate": "gamma(3, 1)"},
    }
    overrides = {"parameters.rate": 3, "fit": fit, "simulate": {"solver": "gillespie"}}
    overrides |= {"observe.0.distribution": "binomial", "observe.0.trials": "total(arrival)"}
    overrides |= {"observe.0.mean": "0.5 * total(arrival)"}
    result = jaxepi.run(arrivals(tmp_path, counts, overrides), "fit")
    summary = result.summary
    # Half of a Poisson count is one too, so the posterior is a gamma law.
    law = st.gamma(3 + counts.sum(), 0, 1 / 6)
    within(
        summary["estimate"]["rate"],
        law.mean(),
        law.std() / summary["effective_draws"]["rate"] ** 0.5,
    )
    assert summary["r_hat"]["rate"] < 1.05
    assert "posterior.nc" in [path.name for path in jaxepi.save_result(result, tmp_path / "out")]


@pytest.mark.validate
def test_a_model_with_a_lockdown_has_its_reproduction_number_at_the_start():
    summary = jaxepi.run(scenario("lockdown"), "analyze").summary
    assert summary["r0"] is None
    assert summary["r_at_start"] == approx(2, rel=1e-3)


def test_a_bias_that_is_not_resolved_is_shown_as_a_bound():
    outcome = {"mean": 11.66, "standard_error": 0.15, "sd": 20, "step_error": 0}
    unsure, small = (OutcomeSummary(**outcome, step_error_bound=bound) for bound in (2.4, 0.2))
    assert "unsure: up to 2.4" in ensembles._outcome_row("size", unsure)
    assert "unsure" not in str(ensembles._outcome_row("size", small))
