"""The results and the unfinished checkpoints that each release wrote, of every command."""

import copy
import functools
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from cases import within
from released.api import CHECKOUT
from released.recordings import (
    DEVICES,
    RECORDED,
    ROUNDING,
    SEARCHED,
    assert_as_released,
    take_out_crossings,
)
from released.releases import FIRST, RELEASES, SECOND

import jaxepi
from jaxepi.cli import main
from jaxepi.io.checkpoints import CheckpointFile
from jaxepi.runtime.journal import Journal

RUNS = [(commit, name) for commit, release in RELEASES.items() for name in release.commands]
CHECKPOINTED = [
    (commit, name) for commit, name in RUNS if RELEASES[commit].commands[name].share_done
]
IN_CI = {
    FIRST.commit: {"data", "fit", "analyze", "simulate", "threshold"},
    SECOND.commit: {"simulate", "stationary"},
}
"""The runs that are `slow` to repeat. The others are left to `make validate`."""
RENDERED_IN_CI = {FIRST.commit: set(FIRST.commands), SECOND.commit: {"stationary"}}
RECORDS_OF_ENSEMBLES = 7
"""Among the 55 in the checkpoint of the second release's `run`."""


def by_cost(runs, in_ci=IN_CI):
    """A command's tests share a process, and so what it compiles."""
    return [
        pytest.param(
            commit,
            name,
            marks=[
                pytest.mark.slow if name in in_ci[commit] else pytest.mark.validate,
                pytest.mark.xdist_group(f"released-{name}"),
            ],
        )
        for commit, name in runs
    ]


@functools.cache
def released(commit, name):
    return jaxepi.load_result(RECORDED / commit / f"{name}.nc")


@functools.cache
def repeated(commit, name):
    result = released(commit, name)
    return jaxepi.run(result.scenario, result.command)


@pytest.mark.parametrize(("commit", "name"), RUNS)
def test_a_result_opens_whole(commit, name):
    result = released(commit, name)
    run = RELEASES[commit].commands[name]
    assert (result.command, result.failure) == (run.command, None)
    assert result.scenario.digest() == jaxepi.load_scenario(run.path).digest()
    with xr.open_datatree(RECORDED / commit / f"{name}.nc", engine="h5netcdf") as stored:
        assert list(result.steps) == json.loads(stored.attrs["steps"])
        for part, step in result.steps.items():
            assert step.summary == json.loads(stored[part]["content"].values.tobytes())["summary"]
            assert set(step.tables) == set(stored[part].children)
            for title, table in step.tables.items():
                xr.testing.assert_identical(table, stored[part][title].to_dataset(inherit=False))


@pytest.mark.parametrize(("commit", "name"), by_cost(RUNS, RENDERED_IN_CI))
def test_a_result_renders_to_the_same_files(commit, name, tmp_path):
    result = released(commit, name)
    written = {path.name for path in jaxepi.save_result(result, tmp_path)}
    assert written >= set(RELEASES[commit].recorded("files")[name])
    assert json.loads((tmp_path / f"{result.command}.json").read_text("utf-8")) == result.summary
    assert jaxepi.load_result(tmp_path / f"{result.command}.nc").summary == result.summary


def assert_corrected(new, old):
    """820a94b took a simulated gradient short of the root, and left biases out of its error.

    Those entries must agree within the errors of both, and are then taken out of `old`.
    """
    assert set(new) >= set(old)
    assert new["standard_error"] == pytest.approx(old.pop("standard_error"), rel=0.01)
    errors = old.pop("gradient_error")
    for name, slope in old.pop("gradient").items():
        allowed = 4 * np.hypot(errors[name], new["gradient_error"][name]) + ROUNDING
        assert new["gradient"][name] == pytest.approx(slope, abs=allowed)
        assert new["gradient_error"][name] < 0.1 * abs(slope) + 10 * errors[name] + ROUNDING
    assert new["elasticity"] == pytest.approx(old.pop("elasticity"), rel=0.01, abs=ROUNDING)
    for row, was in zip(new["ranked"], old["ranked"], strict=True):
        assert row.keys() >= was.keys()
        assert row["elasticity"] == new["elasticity"][row["name"]]
        del was["elasticity"], was["standard_error"]


def assert_resampled(new, old):
    """A forecast draws other samples than 820a94b did, and four times as many.

    Its quantiles must agree within the errors of both, and are then taken out of `old`.
    """
    errors = old.pop("quantile_error")
    for column, bands in old.pop("quantiles").items():
        for level, was in bands.items():
            error = np.hypot(errors[column][level], new["quantile_error"][column][level])
            assert np.sum(error) <= 2 * np.sum(errors[column][level]) + len(was)
            assert np.all(np.abs(np.subtract(new["quantiles"][column][level], was)) <= 4 * error)


@pytest.mark.parametrize(("commit", "name"), by_cost(RUNS))
def test_a_repeat_has_every_key_and_value(commit, name):
    before, now = released(commit, name), repeated(commit, name)
    new, old = copy.deepcopy(now.summary), copy.deepcopy(before.summary)
    if (commit, name) == (FIRST.commit, "run"):
        was = old["threshold"]
        assert set(new["threshold"]) >= set(was)
        within(new["threshold"]["scale"], was["scale"], was["standard_error"])
        # A formula now gives this threshold. The search that the release made is still checked.
        searched = before.scenario.with_overrides({"threshold.method": "simulation"})
        new["threshold"] = jaxepi.run(searched, name).summary["threshold"]
        assert_corrected(new["threshold"], was)
        assert_resampled(new["forecast"], old["forecast"])
    if (commit, name) == (FIRST.commit, "forecast"):
        assert_resampled(new, old)
    take_out_crossings(new, old)
    assert_as_released(new, old, SEARCHED)
    for part, step in before.steps.items():
        for title, table in step.tables.items():
            assert set(now.steps[part].tables[title].variables) >= set(table.variables)


@pytest.fixture
def command_line(monkeypatch, capsys):
    """Runs a command in this process, and returns its JSON and its standard error."""
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(DEVICES))

    def run(command, scenario, *flags):
        status = main([command, str(scenario), "--json", *map(str, flags)])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out), printed.err

    return run


@pytest.mark.slow
@pytest.mark.xdist_group("released-fit")
@pytest.mark.parametrize("commit", RELEASES)
@pytest.mark.parametrize("name", ["fit", "forecast", "run"])
def test_a_later_command_starts_from_a_saved_fit(commit, name, command_line):
    scenario = RELEASES[commit].commands[name].path
    found, _ = command_line("simulate", scenario, "--from-fit", RECORDED / commit / f"{name}.nc")
    old = copy.deepcopy(released(commit, "run").summary["simulate"])
    take_out_crossings(found, old)
    assert_as_released(found, old, SEARCHED)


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


@pytest.fixture
def keys(monkeypatch):
    """The keys under which calls look for their records, and those that are written."""
    keys = {"asked": set(), "written": set()}
    key_of, write = Journal._key, CheckpointFile.__setitem__

    def asking(journal, inputs):
        keys["asked"].add(key := key_of(journal, inputs))
        return key

    def writing(store, key, record):
        keys["written"].add(key)
        write(store, key, record)

    monkeypatch.setattr(Journal, "_key", asking)
    monkeypatch.setattr(CheckpointFile, "__setitem__", writing)
    return keys


RUN_AND_KEEP = """
import sys
from jaxepi.cli import main
from jaxepi.io.checkpoints import CheckpointFile

CheckpointFile.discard = CheckpointFile.flush
sys.exit(main(sys.argv[1:]))
"""


def as_written_here(commit, run, checkpoint, folder):
    """As many records as `checkpoint` has, from the release itself on this machine.

    A fit's keys hold the optimiser's points, whose last bits follow the machine's linear algebra.
    So not even the release can use more than the first few from another kind of processor.
    """
    archive = subprocess.run(
        ["git", "archive", commit, "jaxepi"], cwd=CHECKOUT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"needs the commit {commit} in git's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    subprocess.run(
        [sys.executable, "-c", RUN_AND_KEEP, run.command, run.path, "--out", "out"],
        cwd=folder,
        env=os.environ
        | {"JAX_NUM_CPU_DEVICES": str(DEVICES), "JAXEPI_CACHE": str(folder / "cache")},
        check=True,
        capture_output=True,
    )
    whole = (folder / "out" / checkpoint.name).read_bytes()
    ends = [found.start() for found in re.finditer(b"PK\x05\x06", whole)]
    # The end of an archive's directory takes 22 bytes.
    return whole[: ends[checkpoint.read_bytes().count(b"PK\x05\x06") - 1] + 22]


@pytest.mark.parametrize(("commit", "name"), by_cost(CHECKPOINTED))
def test_a_checkpoint_saves_work_and_ends_as_an_unbroken_run(
    commit, name, command_line, counts, keys, tmp_path, tmp_path_factory, monkeypatch
):
    # Figures take longer than the rest, and are drawn in another test.
    monkeypatch.setattr("jaxepi.report.outputs.save_result", lambda result, folder: [])
    release = RELEASES[commit]
    run = release.commands[name]
    checkpoint = tmp_path / f"{run.command}.checkpoint"
    shutil.copy(release.folder / f"{name}.checkpoint", checkpoint)
    content = checkpoint.read_bytes()
    heading, owner, _ = content.split(b"\n", 2)
    assert heading.decode().endswith(f"format {release.checkpoint_format}")
    records = set(CheckpointFile(checkpoint, owner.decode(), write=False))
    assert len(records) == content.count(b"PK\x05\x06") > 0
    if release.checkpoint_format == 2 and name in ("fit", "forecast", "run"):
        checkpoint.write_bytes(
            as_written_here(commit, run, checkpoint, tmp_path_factory.mktemp(commit))
        )
        shipped, records = records, set(CheckpointFile(checkpoint, owner.decode(), write=False))
        assert len(shipped) == len(records) and shipped & records
    found, messages = command_line(run.command, run.path, "--out", tmp_path)
    assert f"resuming from {checkpoint}" in messages
    # The ensembles of a diffusion have outcomes that have been corrected, so only fits are reused.
    is_corrected = name in ("run", "simulate", "sweep")
    only_ensembles = is_corrected and name != "run"
    assert ("done again" in " ".join(messages.split())) == is_corrected
    if release.checkpoint_format == 1:
        # Two records of each stretch are computed again, and each stretch is several records long.
        assert counts["asked"] - counts["computed"] >= np.ceil(len(records) / 2) * (
            not only_ensembles
        )
    else:
        # A record that no longer has the shapes of its result is asked for, and then replaced.
        lost = records - (keys["asked"] - keys["written"])
        assert len(lost) == (
            len(records) if only_ensembles else RECORDS_OF_ENSEMBLES * is_corrected
        )
    assert_as_released(found, repeated(commit, name).summary, SEARCHED)
    assert not list(tmp_path.iterdir())


def test_no_recording_names_a_folder_of_the_machine_that_made_it():
    folders = b"/tmp/", b"/home/", b"/Users/", b"/work/"
    for release in RELEASES.values():
        for path in release.folder.iterdir():
            assert not any(folder in path.read_bytes() for folder in folders), path
