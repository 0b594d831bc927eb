"""A hub's rows, from sample paths whose categories and peaks are known."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from cases import approx
from hubs import CATEGORIES, write_tasks

import jaxepi
from jaxepi.io.hubs.tasks import Hub
from jaxepi.io.hubs.validation import require_valid

TARGET = "wk inc flu hosp"


def forecast(weeks=10, start="2030-12-07"):
    """Four rows, the last of them 90 and 90% complete, and then 200 paths of each of five kinds."""
    dates = pd.date_range(start, periods=5, freq="7D")
    frame = pd.DataFrame({"date": dates[1:], "value": [20, 130, 60, 90]})
    data = jaxepi.Data.from_table(frame, "date", dates[0])
    levels = np.repeat([20.0, 85, 109, 116, 300], 200)[:, None]
    paths = np.random.default_rng(0).permutation(levels + (np.arange(weeks) == 2) * (levels > 200))
    plain = jaxepi.Forecast(28 + 7.0 * np.arange(1, weeks + 1), {}, {}, data)
    return dataclasses.replace(
        plain, for_hubs=plain, samples={"value": paths}, complete={"value": (0.9,)}
    )


def submitted(tmp_path, found=None, change=None, **keys):
    hub = write_tasks(tmp_path / "tasks.json", change=change)
    keys = {"target": TARGET, "hub": hub, "population": 1e6} | keys
    return jaxepi.hub_table(found or {"01": forecast(), "02": forecast()}, **keys)


def test_categories_peaks_and_paths_follow_their_definitions(tmp_path):
    rows = submitted(tmp_path)
    assert set(rows["reference_date"]) == {"2031-01-11"}
    first = rows[rows["location"] == "01"].astype({"value": float}).set_index("output_type_id")

    def values(target, horizon=None, kind=None):
        part = first[(first["target"] == target) & (first["output_type"] == (kind or "pmf"))]
        return (part if horizon is None else part[part["horizon"] == horizon])["value"]

    # From 100, in 100,000 of a million people: -8, -1.5, +0.9 (under 10 in all), +1.6 and +20.
    for horizon, chances in {0: [0.2, 0.2, 0.2, 0.2, 0.2], 3: [0.2, 0.2, 0.2, 0.2, 0.2]}.items():
        found = values("wk flu hosp rate change", horizon)[CATEGORIES]
        assert found.to_numpy() == approx(np.array(chances), abs=1e-3)
    few = submitted(tmp_path, population=2.5e6).query("horizon == 3 and output_type == 'pmf'")
    assert few["value"].to_numpy(float)[:5] == approx(np.array([0, 0.2, 0.6, 0, 0.2]), abs=1e-3)

    weeks = values("peak week inc flu hosp")
    assert weeks[["2030-12-21", "2031-01-25"]].to_numpy() == approx(np.array([0.8, 0.2]), abs=2e-3)
    assert weeks.min() > 0
    assert values("peak inc flu hosp", kind="quantile")[[0.75, 0.85]].tolist() == [130, 301]
    assert values(TARGET, 1, "quantile")[[0.1, 0.5, 0.99]].tolist() == [20, 109, 300]
    # A sample's name is one path through the weeks, and belongs to one location.
    assert values(TARGET, 0, "sample").equals(values(TARGET, 3, "sample"))
    assert rows.query("output_type == 'sample'")["output_type_id"].nunique() == 100


def test_a_peak_that_cannot_be_given_is_left_out_with_a_reason(tmp_path):
    with pytest.warns(jaxepi.InputWarning, match="ends before the season does, on 2031-03-08"):
        assert not submitted(tmp_path, {"01": forecast(4)})["target"].str.contains("peak").any()
    with pytest.warns(jaxepi.InputWarning, match="peak weeks of another season"):
        rows = submitted(tmp_path, {"01": forecast(start="2031-12-06")})
    assert [x for x in rows["target"].unique() if "peak" in x] == ["peak inc flu hosp"]


def require_horizon(tasks):
    tasks[0]["task_ids"]["horizon"] = {"required": [-1, 0], "optional": [1]}


def require_location(tasks):
    tasks[0]["task_ids"]["location"]["required"] = ["01", "05"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"target": "wk inc flu death"},
            "unknown forecast.target .* Did you mean 'wk inc flu hosp'",
        ),
        ({"found": {"01": forecast(start="2030-09-14")}}, "no round .* 2030-10-19.*: 2030-11-02"),
        ({"found": {"1": forecast()}}, "has the location '01', not '1'. A code has lost"),
        ({"found": {"US": forecast()}}, "unknown location for tasks.json: 'US'"),
        ({"change": require_horizon}, r"at the horizons \[-1, 0\]"),
        ({"change": require_location}, "requires rows with {'location': '05'}"),
        (
            {"change": lambda tasks: tasks[0].pop("task_ids")},
            "not a hub's tasks.json: it lacks 'task_ids'",
        ),
    ],
)
def test_what_the_hub_does_not_take_is_named(keys, message, tmp_path):
    with pytest.raises(jaxepi.InputError, match=message):
        submitted(tmp_path, **keys)


@pytest.mark.parametrize(
    ("kind", "column", "value", "message"),
    [
        ("quantile", "value", 1e6, "falls as its id rises"),
        ("quantile", "value", -1, "has a value outside 0 to inf"),
        ("quantile", "output_type_id", 0.011, "does not have the ids"),
        ("quantile", "output_type_id", 0.5, "is there twice"),
        ("quantile", "horizon", 4, "does not have the ids"),
        ("sample", "value", 0.5, "not a whole number"),
        ("sample", "output_type_id", "seventh", "too long"),
        ("sample", "output_type", "mean", "has 49 samples"),
        ("pmf", "value", 0.9, "adds up to 1.7"),
    ],
)
def test_each_broken_rule_is_found(kind, column, value, message, tmp_path):
    rows = submitted(tmp_path, {"01": forecast()})
    rows.loc[(rows["output_type"] == kind).idxmax(), column] = value
    hub = Hub.read((tmp_path / "tasks.json").read_bytes(), "tasks.json")
    with pytest.raises(jaxepi.InputError, match=message):
        require_valid(hub, rows)
