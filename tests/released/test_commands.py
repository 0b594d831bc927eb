"""The results and the unfinished checkpoints that the release wrote, of every command."""

import copy
import functools
import json
import shutil

import numpy as np
import pytest
import xarray as xr
from cases import within
from released.recordings import (
    DEVICES,
    RECORDED,
    ROUNDING,
    SCENARIO_OF,
    SCENARIOS,
    SEARCHED,
    assert_as_released,
    recorded,
)

import jaxepi
from jaxepi.cli import main
from jaxepi.numerics.journal import Journal

LONG = {"sweep", "explore", "forecast", "run"}
CHECKPOINTED = ["fit", "simulate", "sweep", "forecast", "run"]


def by_cost(commands):
    """A command's tests share a process, and so what it compiles."""
    return [
        pytest.param(
            command,
            marks=[
                pytest.mark.validate if command in LONG else pytest.mark.slow,
                pytest.mark.xdist_group(f"released-{command}"),
            ],
        )
        for command in commands
    ]


@functools.cache
def released(command):
    return jaxepi.load_result(RECORDED / f"{command}.nc")


@functools.cache
def repeated(command):
    return jaxepi.run(released(command).scenario, command)


@pytest.mark.parametrize("command", SCENARIO_OF)
def test_a_result_opens_whole(command):
    result = released(command)
    assert (result.command, result.failure) == (command, None)
    assert (
        result.scenario.digest() == jaxepi.load_scenario(SCENARIOS / SCENARIO_OF[command]).digest()
    )
    with xr.open_datatree(RECORDED / f"{command}.nc", engine="h5netcdf") as stored:
        assert list(result.steps) == json.loads(stored.attrs["steps"])
        for name, step in result.steps.items():
            assert step.summary == json.loads(stored[name]["content"].values.tobytes())["summary"]
            assert set(step.tables) == set(stored[name].children)
            for title, table in step.tables.items():
                xr.testing.assert_identical(table, stored[name][title].to_dataset(inherit=False))


@pytest.mark.slow
@pytest.mark.parametrize("command", SCENARIO_OF)
def test_a_result_renders_to_the_same_files(command, tmp_path):
    written = {path.name for path in jaxepi.save_result(released(command), tmp_path)}
    assert written >= set(recorded("files")[command])
    assert (
        json.loads((tmp_path / f"{command}.json").read_text("utf-8")) == released(command).summary
    )
    assert jaxepi.load_result(tmp_path / f"{command}.nc").summary == released(command).summary


def assert_corrected(new, old):
    """The release took a simulated gradient short of the root, and left biases out of its error.

    Those entries must agree within the errors of both, and are then taken out of `old`.
    """
    assert set(new) >= set(old)
    assert new["standard_error"] == pytest.approx(old.pop("standard_error"), rel=0.01)
    errors = old.pop("gradient_error")
    for name, slope in old.pop("gradient").items():
        allowed = 4 * np.hypot(errors[name], new["gradient_error"][name]) + ROUNDING
        assert new["gradient"][name] == pytest.approx(slope, abs=allowed)
    assert new["elasticity"] == pytest.approx(old.pop("elasticity"), rel=0.01, abs=ROUNDING)
    for row, was in zip(new["ranked"], old["ranked"], strict=True):
        assert row.keys() >= was.keys()
        assert row["elasticity"] == new["elasticity"][row["name"]]
        del was["elasticity"], was["standard_error"]


def assert_resampled(new, old):
    """A forecast draws other samples than the release did, and four times as many.

    Its quantiles must agree within the errors of both, and are then taken out of `old`.
    """
    errors = old.pop("quantile_error")
    for column, bands in old.pop("quantiles").items():
        for level, was in bands.items():
            error = np.hypot(errors[column][level], new["quantile_error"][column][level])
            assert np.all(np.abs(np.subtract(new["quantiles"][column][level], was)) <= 4 * error)


@pytest.mark.parametrize("command", by_cost(SCENARIO_OF))
def test_a_repeat_has_every_key_and_value(command):
    new, old = (copy.deepcopy(each(command).summary) for each in (repeated, released))
    if command == "run":
        was = old["threshold"]
        assert set(new["threshold"]) >= set(was)
        within(new["threshold"]["scale"], was["scale"], was["standard_error"])
        # A formula now gives this threshold. The search that the release made is still checked.
        searched = released(command).scenario.with_overrides({"threshold.method": "simulation"})
        new["threshold"] = jaxepi.run(searched, command).summary["threshold"]
        assert_corrected(new["threshold"], was)
        assert_resampled(new["forecast"], old["forecast"])
    if command == "forecast":
        assert_resampled(new, old)
    assert_as_released(new, old, SEARCHED)
    for name, step in released(command).steps.items():
        for title, table in step.tables.items():
            assert set(repeated(command).steps[name].tables[title].variables) >= set(
                table.variables
            )


@pytest.fixture
def command_line(monkeypatch, capsys):
    """Runs a command in this process, and returns its JSON and its standard error."""
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(DEVICES))

    def run(command, scenario, *flags):
        status = main([command, str(SCENARIOS / scenario), "--json", *map(str, flags)])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out), printed.err

    return run


@pytest.mark.slow
@pytest.mark.xdist_group("released-fit")
@pytest.mark.parametrize("command", ["fit", "forecast", "run"])
def test_a_later_command_starts_from_a_saved_fit(command, command_line):
    found, _ = command_line("simulate", "outbreak.toml", "--from-fit", RECORDED / f"{command}.nc")
    assert_as_released(found, released("run").summary["simulate"], SEARCHED)


@pytest.fixture
def counts(monkeypatch):
    """How many recorded calls are asked for, and how many are really computed."""
    counts = {"asked": 0, "computed": 0}
    recall = Journal.recall

    def counting(journal, inputs, compute):
        def counted():
            counts["computed"] += 1
            return compute()

        counts["asked"] += 1
        return recall(journal, inputs, counted)

    monkeypatch.setattr(Journal, "recall", counting)
    return counts


@pytest.mark.parametrize("command", by_cost(CHECKPOINTED))
def test_a_checkpoint_saves_work_and_ends_as_an_unbroken_run(
    command, command_line, counts, tmp_path, monkeypatch
):
    # Figures take longer than the rest, and are drawn in another test.
    monkeypatch.setattr("jaxepi.report.outputs.save_result", lambda result, folder: [])
    checkpoint = shutil.copy(RECORDED / f"{command}.checkpoint", tmp_path)
    records = (RECORDED / f"{command}.checkpoint").read_bytes().count(b"PK\x05\x06")
    found, messages = command_line(command, SCENARIO_OF[command], "--out", tmp_path)
    assert f"resuming from {checkpoint}" in messages
    assert "done again" not in messages
    # Two records of each stretch are computed again, and each stretch is several records long.
    assert counts["asked"] - counts["computed"] >= np.ceil(records / 2)
    assert_as_released(found, repeated(command).summary, SEARCHED)
    assert not list(tmp_path.iterdir())


def test_no_recording_names_a_folder_of_the_machine_that_made_it():
    for path in RECORDED.iterdir():
        assert not any(part in path.read_bytes() for part in (b"/tmp/", b"/home/", b"/Users/"))
