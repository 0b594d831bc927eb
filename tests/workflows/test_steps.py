"""Every step is checked before the first starts, and is kept and shown as it ends."""

import importlib
import json
import warnings

import numpy as np
import pytest
import xarray as xr
from cases import EXAMPLES, approx, scenario, sir_scenario

import jaxepi
from jaxepi import InputError
from jaxepi.cli import main
from jaxepi.io.results import Result, Step, environment
from jaxepi.report.sections import ensembles
from jaxepi.summaries.ensembles import SimulateSummary
from jaxepi.workflows import fit
from jaxepi.workflows.context import Context

RELEASED = EXAMPLES.parent / "tests" / "released" / "recorded" / "820a94b"
MAP = {"x": "beta", "y": "gamma", "x_range": [1, 2], "y_range": [0.1, 1]}


def replace_function(monkeypatch, step, name, function):
    """Unlike `setattr`, this leaves stored programs in use: a step's functions are never traced."""
    monkeypatch.setitem(vars(importlib.import_module(f"jaxepi.workflows.{step}")), name, function)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"intervention": [{"name": "masks", "set": {"betta": 1}}]}, "intervention.masks.*'beta'"),
        ({"intervention": [{"name": "masks", "set": {"beta": [1, 2]}}]}, "another shape"),
        ({"intervention": [{"name": "baseline", "set": {"beta": 1}}]}, "name is taken"),
        ({"intervention": [{"name": "few", "set": {"initial.I": -1}}]}, "few.*initial.I"),
        ({"sweep.grid": {"betta": [1, 2]}}, "sweep.*'beta'"),
        ({"sweep.sample": {"beta": [1, 2]}}, "sample with points"),
        ({"explore.critical": ["betta"]}, "explore.*'beta'"),
        ({"explore.dangerous": ["betta"]}, "explore.*'beta'"),
        ({"explore.map": MAP | {"y": "gama"}}, "explore.*'gamma'"),
        ({"explore.map": MAP | {"x_range": [2, 1]}}, "lower first"),
        ({"explore.design": {"bounds": {"beta": [0, 9]}, "weights": {"b": 1}}}, "the weights"),
        ({"explore.design.bounds": {"N": [1, 2]}}, "N is 763"),
        ({"fit.estimate": ["betta"]}, "fit.*'beta'"),
        ({"fit.bounds.betta": [0, 9]}, "the bounds"),
        ({"fit.prior.betta": "normal(1, 1)"}, "the priors"),
        ({"fit.prior.beta": "normall(1, 1)"}, "prior of beta"),
        ({"forecast": {"horizon": 2, "backtest": 7}}, "fewer origins"),
        ({"stationary.quantiles": [0.5, 0.5]}, "each level once"),
    ],
)
def test_a_fault_in_a_later_step_is_refused_before_the_first(overrides, message, monkeypatch):
    replace_function(monkeypatch, "data", "data", lambda _: pytest.fail("a step has started"))
    for name in ("simulate", "sweep"):
        replace_function(monkeypatch, name, "rehearse", lambda _: None)
    with pytest.raises(InputError, match=message):
        jaxepi.run(jaxepi.load_scenario(EXAMPLES / "boarding-school.toml", overrides))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"outcome": [{"kind": "final-size", "flows": ["infektion"]}]}, "flow 'infektion'"),
        ({"simulate.antithetic": True, "simulate.paths": 3}, "pairs"),
    ],
)
def test_a_later_ensemble_is_rehearsed(overrides, message, monkeypatch):
    replace_function(monkeypatch, "data", "data", lambda _: pytest.fail("a step has started"))
    with pytest.raises(InputError, match=message):
        jaxepi.run(jaxepi.load_scenario(EXAMPLES / "boarding-school.toml", overrides))


@pytest.mark.parametrize(
    ("error", "status", "flags"),
    [(KeyboardInterrupt, 130, []), (jaxepi.ComputationError, 1, ["--json"])],
)
def test_a_later_failure_keeps_the_steps_that_ended(
    error, status, flags, monkeypatch, capsys, tmp_path
):
    def fail(context):
        assert list(jaxepi.load_result(tmp_path / "unfinished").steps) == ["data"]
        assert ("--json" in flags) == (capsys.readouterr().out == "")
        raise error

    monkeypatch.setattr("jaxepi.cli.commands.prepare", lambda *_: None)
    replace_function(monkeypatch, "fit", "fit", fail)
    replace_function(monkeypatch, "simulate", "rehearse", lambda _: None)
    (tmp_path / "run.json").write_text("earlier")
    path = str(EXAMPLES / "boarding-school.toml")
    assert main(["run", path, "--out", str(tmp_path), *flags]) == status
    printed = capsys.readouterr()
    assert "kept data in" in printed.err
    assert (tmp_path / "run.json").read_text() == "earlier"
    kept = jaxepi.load_result(tmp_path).summary
    assert list(kept) == ["data"]
    if flags:
        assert json.loads(printed.out) == kept


def saved_fit(estimate, draws):
    """A fit that the release saved, with other estimates."""
    summary = jaxepi.load_result(RELEASED / "fit.nc").fit.summary | {"estimate": estimate}
    return Step(summary, {"draws": xr.Dataset({"value": (("draw", "parameter"), draws)})})


@pytest.mark.parametrize(
    "key", ["parameters.gamma[0]", "parameters.gamma.0", 'parameters."gamma".0']
)
def test_an_override_of_one_entry_leaves_the_others_to_the_fit(key):
    overrides = {key: 0.9}
    base = scenario("boarding-school", parameters__gamma=[0.4, 0.4])
    changed = jaxepi.Scenario("s", base.raw, base.files, overrides)
    saved = saved_fit({"beta": 2.0, "gamma": [0.5, 0.6]}, [[1.0, 2.0, 3.0]])
    fitted = fit.restore(Context(changed, None, None, curves=False), saved)
    assert fitted.problem.values["gamma"].tolist() == [0.9, 0.6]
    assert fitted.problem.values["beta"] == 2
    assert fitted.selection.names == ("beta", "gamma[1]")
    assert fitted.draws.tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("key", "estimate", "bounds"),
    [
        ("parameters.beta", ["gamma[:]"], {"gamma[:]": [0, 2]}),
        ("parameters.gamma.0", ["beta", "gamma[1]"], {"beta": [0, 9], "gamma[1]": [0, 2]}),
    ],
)
def test_a_backtest_does_not_estimate_what_an_override_has_fixed(
    key, estimate, bounds, monkeypatch
):
    table = {"estimate": ["beta", "gamma[:]"], "bounds": {"beta": [0, 9], "gamma[:]": [0, 2]}}
    base = scenario("boarding-school", parameters__gamma=[0.4, 0.4], fit=table)
    changed = jaxepi.Scenario("s", base.raw, base.files, {key: 0.9})
    monkeypatch.setattr(fit.fitting, "fit", lambda *_, **options: options)
    after_a_saved_fit = Context(changed, None, None, curves=False)
    fit.check(after_a_saved_fit)
    asked = fit.fit_to(after_a_saved_fit, None)
    assert (asked["estimate"], asked["bounds"]) == (estimate, bounds)
    # For a fit of the command's own, an override is only the start.
    asked = fit.fit_to(Context(changed, None, None, curves=False, fits=True), None)
    assert asked["estimate"] == table["estimate"]


@pytest.mark.validate
def test_a_warning_of_several_refits_is_given_once_with_its_origins():
    table = {"estimate": ["beta"], "bounds": {"beta": [0.5, 1.1]}, "starts": 1}
    case = scenario("boarding-school", fit=table, forecast={"horizon": 2, "backtest": 2})
    steps = jaxepi.run(case, "forecast").steps
    assert any(each.startswith("beta ends on a bound") for each in steps["fit"].warnings)
    (warning,) = [each for each in steps["forecast"].warnings if "ends on a bound" in each]
    assert warning.startswith("In 2 of the backtest's refits")
    assert "1978-01-31" in warning
    assert "1978-02-02" in warning


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("category", [jaxepi.AccuracyWarning, jaxepi.InputWarning, RuntimeWarning])
def test_any_warning_while_loading_is_shown(category, monkeypatch, capsys):
    monkeypatch.setattr(
        "jaxepi.cli.commands._prepare", lambda *_: warnings.warn("mind", category, stacklevel=1)
    )
    assert main(["data", str(EXAMPLES / "boarding-school.toml"), "--json"]) == 0
    assert capsys.readouterr().err.count("warning: mind") == 1


def test_an_override_is_known_by_any_spelling():
    event = 'event=[{name="jab", at=[5, 9], from="S", to="R", amount=1}]'
    base = sir_scenario("parameters.beta=1", event)
    for key in ("event.0.at[1]", "event.jab.at.1"):
        changed = jaxepi.Scenario("s", base.raw, base.files, {key: 7, "initial": {"S": 5}})
        assert changed.overridden_entries("event.jab.at").tolist() == [False, True]
        assert changed.overridden_entries("initial.S")
        assert not changed.overridden_entries("beta")


@pytest.mark.slow
def test_a_result_from_a_fit_and_an_override_repeats(monkeypatch, capsys, tmp_path):
    def r0(*arguments):
        assert main(["analyze", "--json", *map(str, arguments)]) == 0
        return json.loads(capsys.readouterr().out)["r0"]

    monkeypatch.setattr("jaxepi.cli.commands.prepare", lambda *_: None)
    school = scenario("boarding-school", parameters__beta=3)
    school.files.read("boarding-school.csv")
    saved = saved_fit({"beta": 2.0, "gamma": 0.5}, np.ones((1, 2)))
    result = Result("fit", {"fit": saved}, school, environment(computed=True))
    result.to_datatree().to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    fitted = r0(tmp_path / "fit.nc", "--from-fit", tmp_path)
    assert fitted == approx(2 / 0.5, rel=2e-3)
    assert jaxepi.run(school, "analyze", from_fit=result).summary["r0"] == fitted
    flags = ("--from-fit", tmp_path, "--set", "parameters.beta=0.1", "--out", tmp_path / "a")
    first = r0(EXAMPLES / "boarding-school.toml", *flags)
    assert first == approx(fitted / 20)
    assert not (tmp_path / "a" / "unfinished").exists()
    assert r0(tmp_path / "a" / "analyze.nc", "--out", tmp_path / "b") == first
    assert r0(tmp_path / "b" / "analyze.nc", "--set", "parameters.gamma=1") == approx(first / 2)


def test_a_peak_is_told_as_a_date():
    summary = jaxepi.load_result(RELEASED / "run.nc").summary["simulate"]
    dated = summary | {"date": [f"2020-03-{day:02}T00:00:00" for day in (1, 8, 15)]}
    # The peak is at the time 6.7.
    assert "around 2020-03-08 (" in ensembles.simulate(SimulateSummary.from_json(dated)).answer
