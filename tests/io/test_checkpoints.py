"""Checkpoint files, and how they are told apart."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import EXAMPLES, cli, scenario

import jaxepi
from jaxepi.io.checkpoints import CheckpointFile
from jaxepi.runtime import journal


def test_a_checkpoint_that_was_cut_short_keeps_its_whole_records(tmp_path):
    store = CheckpointFile(tmp_path / "c", "job")
    store["a"], store["b"] = [np.arange(3)], [np.ones(2), np.zeros(())]
    store.flush()
    store.path.write_bytes(store.path.read_bytes()[:-9])
    store = CheckpointFile(tmp_path / "c", "job")
    assert list(store) == ["a"]
    store["c"] = [np.ones(1)]
    store.flush()
    np.testing.assert_equal(
        dict(CheckpointFile(tmp_path / "c", "job")), {"a": [np.arange(3)], "c": [np.ones(1)]}
    )


def test_the_checkpoint_of_another_scenario_is_refused_and_left_alone(tmp_path):
    store = CheckpointFile(tmp_path / "fit.checkpoint", "another")
    store["a"] = [np.arange(3)]
    store.flush()
    before = store.path.read_bytes()
    done = cli("fit", EXAMPLES / "boarding-school.toml", "--out", tmp_path, status=2)
    assert "checkpoint of another scenario" in done.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_scenario_is_told_apart_by_its_values_and_its_files(tmp_path):
    def digest(**overrides):
        return jaxepi.load_scenario(tmp_path / "boarding-school.toml", overrides).digest()

    for path in EXAMPLES.glob("boarding-school.*"):
        shutil.copy(path, tmp_path)
    assert digest() == scenario("boarding-school").digest() != digest(**{"parameters.beta": 2.5})
    table = tmp_path / "boarding-school.csv"
    table.write_text(table.read_text().replace("298", "299"))
    assert digest() != scenario("boarding-school").digest()


def test_a_checkpoint_of_format_1_opens():
    store = CheckpointFile(Path(__file__).parent / "formats" / "1.checkpoint", "job", write=False)
    np.testing.assert_equal(dict(store), {"a": [np.arange(3), np.ones(2)]})


@pytest.mark.slow
def test_another_process_makes_the_same_key():
    """An address or the order of a set in a key would make every resumption start afresh."""
    code = (
        "import sys, jaxepi; from jaxepi.runtime.journal import digest; jaxepi.configure();"
        "problem = jaxepi.load_scenario(sys.argv[1]).problem;"
        "print(digest((problem, problem.setup())))"
    )
    arguments = [sys.executable, "-c", code, EXAMPLES / "boarding-school.toml"]
    problem = scenario("boarding-school").problem
    printed = subprocess.check_output(arguments, text=True)
    assert printed.strip() == journal.digest((problem, problem.setup()))
