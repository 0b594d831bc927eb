"""The main job from end to end, and what it writes."""

import csv
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import references
import xarray as xr
from cases import EXAMPLES, approx, cli, scenario, strict_json

import jaxepi
from jaxepi.report import outputs

pytestmark = pytest.mark.xdist_group("outputs")
HOSTILE = "=<script>document.title='run'</script> $\\frac$"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The shipped example, with a name that would be code in a page, a figure or a spreadsheet."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "in.csv").write_text(
        (EXAMPLES / "boarding-school.csv").read_text().replace("boys_in_bed", HOSTILE)
    )
    settings = [
        f"data.file={folder / 'in.csv'}",
        f"observe.0.column={HOSTILE}",
        "simulate.paths=2000",
        "forecast.horizon=2",
        "forecast.backtest=2",
    ]
    done = cli(
        "run",
        EXAMPLES / "boarding-school.toml",
        "--json",
        "--out",
        folder / "out",
        *(f"--set={each}" for each in settings),
    )
    assert strict_json(done.stdout) == strict_json((folder / "out" / "run.json").read_text())
    (folder / "in.csv").unlink()
    return folder / "out"


@pytest.mark.slow
def test_the_main_job(folder):
    found = strict_json((folder / "run.json").read_text())
    assert list(found) == ["data", "fit", "analyze", "simulate", "threshold", "forecast"]
    fit, threshold = found["fit"], found["threshold"]
    best, log_likelihood = references.school_maximum()
    assert fit["estimate"] == approx(best, rel=1e-3)
    assert fit["log_likelihood"] == approx(log_likelihood, abs=1e-3)
    assert fit["r0"] == found["analyze"]["r0"] == approx(best["beta"] / best["gamma"], rel=1e-4)
    np.testing.assert_allclose(
        fit["rt"]["0.5"], fit["r0"] * np.array(fit["filtered_mean"]["S"]) / 763, rtol=0.05
    )
    # The outbreak fails once the noise is above √(2(β − γ)), and the example's is 0.2.
    critical = np.sqrt(2 * (best["beta"] - best["gamma"]))
    assert (threshold["scale"], threshold["stable"]) == (approx(critical / 0.2, rel=0.01), "above")
    assert threshold["gradient"]["beta"] == approx(1 / (0.2 * critical), rel=0.02)
    assert threshold["interval"][0] < critical / 0.2 < threshold["interval"][1]
    assert found["forecast"]["time"] == ["1978-02-05", "1978-02-06"]
    for name in ("fit", "simulate", "threshold", "forecast", "forecast-backtest"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_result_loads_whole_and_repeats_without_its_files(folder, tmp_path):
    result = jaxepi.load_result(folder)
    assert result.summary == strict_json((folder / "run.json").read_text())
    again = jaxepi.run(result.scenario, "simulate", from_fit=result)
    assert again.summary["paths"] == 2000
    np.testing.assert_allclose(
        again.summary["mean"]["I"], result.summary["simulate"]["mean"]["I"], rtol=1e-10
    )
    jaxepi.save_result(again, tmp_path)
    loaded = jaxepi.load_result(tmp_path / "simulate.nc")
    assert loaded.from_fit.summary == result.summary["fit"]
    for name, table in again.steps["simulate"].tables.items():
        xr.testing.assert_identical(loaded.steps["simulate"].tables[name], table)


@pytest.mark.slow
def test_an_override_beats_a_saved_estimate(folder):
    changed = scenario("boarding-school", parameters__beta=0.1)
    summary = jaxepi.run(changed, "analyze", from_fit=jaxepi.load_result(folder)).summary
    assert summary["r0"] == approx(0.1 / references.school_maximum()[0]["gamma"], rel=1e-3)


def test_bounds_of_values_that_are_not_estimated_are_ignored():
    summary = jaxepi.run(scenario("weekly-cases", fit__estimate=[]), "fit").summary
    assert (summary["converged"], summary["estimate"]) == (None, {})


@pytest.mark.slow
def test_users_text_stays_text(folder):
    page = (folder / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    cells = [
        cell
        for path in folder.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    ]
    assert f"'{HOSTILE}" in cells
    assert not any(cell.startswith("=") for cell in cells)


@pytest.mark.slow
def test_a_backtest_scores_the_last_rows(folder):
    rows = pd.read_csv(folder / "forecast-backtest.csv")
    assert rows["observed"].tolist() == [68, 29, 14, 4]
    assert rows["origin"].tolist() == [10, 10, 12, 12]
    inside = rows["observed"].between(rows["quantiles_0.25"], rows["quantiles_0.75"])
    assert rows["inside_50"].tolist() == inside.tolist()
    scored = strict_json((folder / "run.json").read_text())["forecast"]["backtest"]
    assert scored["weighted_interval_score"][HOSTILE] == approx(rows["score"].mean())


@pytest.mark.slow
def test_the_forecast_in_the_format_of_the_hubs(folder):
    table = pd.read_csv(folder / "forecast-hubverse.csv")
    assert list(table) == [
        "reference_date",
        "target",
        "horizon",
        "target_end_date",
        "output_type",
        "output_type_id",
        "value",
    ]
    assert len(table) == 2 * 23
    assert table.groupby("horizon")["value"].is_monotonic_increasing.all()


@pytest.mark.slow
def test_the_report_in_a_browser(folder, tmp_path):
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if browser is None:
        pytest.skip("needs Chromium on the PATH, or named by CHROMIUM")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "dump-dom",
    ]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0) + [
        f"user-data-dir={tmp_path}"
    ]
    arguments = [browser, *(f"--{flag}" for flag in flags), (folder / "report.html").as_uri()]
    page = subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=120).stdout
    assert "<title>boarding-school: jaxepi report</title>" in page
    assert page.index("A small outbreak dies out above sigma = 1.5") < page.index("<img")
    assert page.count("<img") >= 8
    assert "Paths on each side" in page
    assert "<mfrac>" in page and "around 1978-01-27" in page
    assert "T00:00" not in page and "--out" not in page


@pytest.mark.slow
def test_a_failure_leaves_an_earlier_result_whole(folder, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    def full_disk(*arguments):
        raise OSError("no space left")

    before = contents()
    done = cli(
        "run", EXAMPLES / "boarding-school.toml", "--out", folder, "--set", "time.step=-1", status=2
    )
    assert done.stderr == "error: boarding-school.toml: time.step is -1. Give a positive number.\n"
    monkeypatch.setattr(outputs, "write_netcdf", full_disk)
    with pytest.raises(OSError, match="no space"):
        jaxepi.save_result(jaxepi.run(scenario("boarding-school"), "data"), folder)
    assert contents() == before


def test_a_run_of_another_scenario_keeps_what_it_would_replace(tmp_path):
    first, other = (
        jaxepi.run(scenario("boarding-school", parameters__N=n), "data") for n in (7, 8)
    )
    for _ in range(2):
        jaxepi.save_result(first, tmp_path)
    assert not (tmp_path / "previous").exists()
    with pytest.warns(jaxepi.InputWarning, match="held the result of another scenario"):
        jaxepi.save_result(other, tmp_path)
    kept = jaxepi.load_result(tmp_path / "previous" / "data.nc")
    assert kept.scenario.digest() == first.scenario.digest()
