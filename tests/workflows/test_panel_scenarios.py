"""Scenarios with `[panel]`, from their files to a hub's file and a report."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import EXAMPLES, approx, cli, strict_json
from hubs import write_tasks

import jaxepi

TOWNS = """
format = 1
model = { compartments = ["S", "I"], infected = ["I"] }
initial = { S = "N - 5", I = 5 }
time = { start = 0, end = 30, step = 0.25 }
data = { file = "cases.csv", time = "day" }
covariates = { file = "weather.csv", time = "day" }
panel = { by = "town" }
flow = [
  { name = "infection", from = "S", to = "I", rate = "beta * S * I / N", infection = true },
  { name = "recovery", from = "I", to = "S", rate = "gamma * I" },
]
noise = { kind = "flow", sigma = { infection = 0.2 } }

[parameters]
beta = { file = "towns.csv", column = "beta" }
N = { file = "towns.csv", column = "people" }
gamma = 0.25

[[observe]]
column = "positive"
mean = "tested * warmth * I / N"
trials = "tested"
distribution = "binomial"
"""
FILES = {
    "towns.csv": "town,beta,people\n07,0.6,1000\nBath,0.5,2000\nEly,0.2,500\n",
    "weather.csv": "day,town,warmth\n"
    + "".join(
        f"{day},{town},{x}\n"
        for day in (0, 40)
        for town, x in [("07", 1), ("Bath", 0.5), ("Ely", 1)]
    ),
    "cases.csv": "day,town,positive,tested\n"
    "5,07,3,100\n10,07,14,110\n15,07,33,90\n20,07,61,120\n25,07,55,100\n"
    "5,Bath,1,200\n10,Bath,3,200\n15,Bath,9,200\n20,Bath,22,200\n"
    "10,Ely,1,150\n20,Ely,0,90\n25,Ely,1,300\n",
}


def towns(folder, overrides=None, **changes):
    """The scenario, after replacing a text by another in each file that `changes` names."""
    (folder / "towns.toml").write_text(TOWNS)
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(*changes.get(name.removesuffix(".csv"), ("", ""))))
    return jaxepi.load_scenario(folder / "towns.toml", overrides)


def test_each_unit_has_its_own_rows_parameters_and_covariates(tmp_path):
    scenario = towns(tmp_path)
    assert list(scenario.units) == ["07", "Bath", "Ely"]
    bath = scenario.units["Bath"]
    assert (bath.problem.values["beta"].shape, float(bath.problem.values["N"])) == ((), 2000)
    assert bath.problem.covariates(3.0) == approx(np.array([0.5]))
    assert bath.data.series["positive"].tolist() == [1, 3, 9, 22]
    assert bath.problem.blueprint == scenario.units["Ely"].problem.blueprint
    with pytest.raises(jaxepi.InputError, match=r"scenario.units\['07'\]"):
        _ = scenario.data


@pytest.mark.parametrize(
    ("overrides", "changes", "message"),
    [
        (
            {},
            {"towns": ("Ely,0.2,500\n", "")},
            "parameters.beta: towns.csv has no row for the town 'Ely'",
        ),
        (
            {},
            {"weather": ("Bath", "Wells")},
            "covariates: weather.csv has no row for the town 'Bath'",
        ),
        (
            {},
            {"towns": ("07", "7")},
            "has the town '7', and not '07'. A code has lost its leading zero",
        ),
        ({}, {"cases": ("5,07,3", "5,7,3")}, "has the town '7' and '07'"),
        ({"panel.units": [7]}, {}, "panel.units has 7, and cases.csv has '07'"),
        ({"panel.units": ["Bat"]}, {}, "Did you mean 'Bath'"),
        ({"panel.by": "city"}, {}, "panel.by: cases.csv: unknown column 'city'"),
        ({}, {"cases": ("10,Ely,1", "10,Ely,one")}, "unit 'Ely': cases.csv: line 11"),
    ],
)
def test_bad_files_are_named(overrides, changes, message, tmp_path):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.run(towns(tmp_path, overrides, **changes), "data")


def test_a_column_of_the_data_has_no_value_in_a_rate(tmp_path):
    scenario = towns(tmp_path, {"define.effort": "tested", "flow.recovery.rate": "effort * I"})
    with pytest.raises(jaxepi.InputError, match="rate uses 'tested', a column of the data"):
        _ = scenario.units["Ely"].problem


@pytest.mark.validate
def test_every_step_gives_each_unit_what_it_has_alone_and_is_saved(tmp_path):
    steps = {
        "fit": {"estimate": ["beta", "gamma"], "starts": 2},
        "panel.shared": ["gamma"],
        "simulate": {"paths": 64},
        "outcome": [{"kind": "peak-size"}],
        "intervention": [{"name": "faster", "set": {"gamma": 0.4}}],
        "threshold": {"criterion": "mean-square", "about": "disease-free"},
        "forecast": {"horizon": 8},
    }
    result = jaxepi.run(towns(tmp_path, steps))
    summary = result.summary
    assert not result.failure
    assert all(not step["failed"] for step in summary.values())
    fits = summary["fit"]["units"]
    assert summary["fit"]["log_likelihood"] == approx(
        sum(x["log_likelihood"] for x in fits.values())
    )
    assert {name: x["time"] for name, x in summary["forecast"]["units"].items()}["Bath"] == [25, 30]
    ely = fits["Ely"]["estimate"]
    assert summary["analyze"]["units"]["Ely"]["r0"] == approx(ely["beta"] / ely["gamma"])
    alone = (
        towns(tmp_path, steps)
        .units["Ely"]
        .with_overrides({f"parameters.{k}": x for k, x in ely.items()})
    )
    assert set(jaxepi.run(alone, "fit").summary) == set(fits["Ely"])
    wanted = jaxepi.run(alone, "threshold").summary
    assert summary["threshold"]["units"]["Ely"]["scale"] == approx(wanted["scale"])

    jaxepi.save_result(result, tmp_path / "out")
    loaded = jaxepi.load_result(tmp_path / "out")
    assert loaded.summary == summary
    again = jaxepi.run(loaded.scenario, "forecast", from_fit=loaded).summary
    assert again["units"]["Bath"]["quantiles"] == summary["forecast"]["units"]["Bath"]["quantiles"]
    diagnostics = pd.read_csv(tmp_path / "out" / "fit-diagnostics.csv")
    assert diagnostics.groupby("unit").size().to_dict() == {"07": 5, "Bath": 4, "Ely": 3}


@pytest.mark.validate
def test_a_unit_whose_data_are_impossible_does_not_stop_the_others(tmp_path):
    steps = {"fit": {"estimate": ["beta", "gamma"], "starts": 2}, "panel.shared": ["gamma"]}
    result = jaxepi.run(towns(tmp_path, steps, cases=("20,Ely,0,90", "20,Ely,95,90")))
    without = jaxepi.run(towns(tmp_path, steps | {"panel.units": ["07", "Bath"]}), "fit").summary
    assert not result.failure
    assert list(result.summary["analyze"]["failed"]) == ["Ely"]
    assert "zero probability" in result.summary["fit"]["units"]["Ely"]["failure"]
    assert result.summary["fit"]["estimate"] == approx(without["estimate"], rel=0.01)
    assert any("leaves out 1 unit" in each for each in result.warnings)


@pytest.mark.validate
def test_a_posterior_has_the_groups_of_arviz(tmp_path):
    priors = {"beta": "log-normal(-1, 0.7)", "gamma": "log-normal(-1.4, 0.2)"}
    fit = {"estimate": ["beta", "gamma"], "method": "nuts", "prior": priors, "chains": 2}
    panel = {"by": "town", "shared": ["gamma"], "pooled": ["beta"]}
    result = jaxepi.run(towns(tmp_path, {"fit": fit | {"draws": 400}, "panel": panel}), "fit")
    jaxepi.save_result(result, tmp_path / "out")
    with xr.open_datatree(tmp_path / "out" / "posterior.nc") as tree:
        assert tree["posterior"]["beta"].dims == ("chain", "draw", "unit")
        assert tree["posterior"]["beta.spread"].dims == tree["posterior"]["gamma"].dims
        assert tree["log_likelihood"]["positive"].shape == (2, 400, 12)
        assert tree["prior_predictive"]["positive"].shape == (1, 500, 12)
        assert tree["observed_data"]["unit"].to_numpy().tolist().count("Ely") == 3


@pytest.mark.validate
def test_one_command_writes_a_hubs_file_even_if_a_place_lacks_its_newest_week(tmp_path):
    for name in ("flu-hub.toml", "flu-hub-locations.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)
    rows = pd.read_csv(EXAMPLES / "flu-hub.csv", dtype=str)
    earlier = rows[:4].assign(date="2030-03-02")
    pd.concat([earlier, rows[:-1]]).to_csv(tmp_path / "flu-hub.csv", index=False)
    write_tasks(tmp_path / "tasks.json")
    settings = ["forecast.hub='tasks.json'", "forecast.model_id='team-sirs'", "forecast.backtest=2"]
    options = [part for each in settings for part in ("--set", each)]
    done = cli("forecast", "flu-hub.toml", "--json", "--out", "out", *options, cwd=tmp_path)
    summary = strict_json(done.stdout)
    assert summary["submission"] == "2031-01-18-team-sirs.csv"
    assert summary["backtest"]["forecasts"] == 8 * 3 + 2 * 5
    file = pd.read_csv(tmp_path / "out" / summary["submission"], dtype=str)
    weekly = file[file["target"] == "wk inc flu hosp"]
    horizons = weekly.groupby("location")["horizon"].nunique().to_dict()
    assert horizons == {"01": 4, "02": 4, "04": 4, "05": 5}
    assert file["target"].nunique() == 4
    medians = weekly.query("location == '04' and output_type_id == '0.5'")["value"].astype(int)
    assert medians.tolist() == summary["units"]["04"]["quantiles"]["value"]["0.5"]
