import errno
import os
import subprocess
import sys

import pytest
from cases import EXAMPLES, cli, command, strict_json

import jaxepi
from jaxepi.cli.main import main
from jaxepi.cli.new import new
from jaxepi.models.families import FAMILIES


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from jaxepi.cli.parser import build_parser; build_parser().format_help();"
        " print(*sys.modules)"
    )
    assert not {"jax", "numpy", "pandas", "rich"} & set(python(code))


def test_importing_changes_no_jax_setting():
    code = (
        "import jax, os; a = dict(jax.config.values), dict(os.environ); from jaxepi import *;"
        " print(all(jax.config.values[k] == v for k, v in a[0].items()), a[1] == os.environ)"
    )
    assert python(code) == ["True", "True"]


def test_new_writes_a_scenario_with_its_files_and_overwrites_nothing(tmp_path):
    assert set(FAMILIES) <= set(cli("new").stdout.split())
    cli("new", "weekly-cases", cwd=tmp_path)
    assert (
        len(strict_json(cli("data", "weekly-cases.toml", "--json", cwd=tmp_path).stdout)["time"])
        == 20
    )
    (tmp_path / "weekly-cases.toml").write_text("mine")
    assert "exists already" in cli("new", "weekly-cases", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "weekly-cases.toml").read_text() == "mine"


def test_two_templates_share_a_file_unless_it_was_changed(tmp_path):
    new("age-region", tmp_path)
    new("age-fit", tmp_path)
    (tmp_path / "age-fit.toml").unlink()
    (tmp_path / "age-contacts.csv").write_text("mine")
    with pytest.raises(jaxepi.InputError, match=r"age-contacts\.csv exists already"):
        new("age-fit", tmp_path)


def test_completion_and_a_misspelt_command():
    assert "--from-fit" in cli("completion", "bash").stdout
    assert "Did you mean 'simulate'" in cli("simulat", "x.toml", status=2).stderr


@pytest.mark.slow
def test_a_failed_computation_has_status_1(tmp_path):
    settings = (
        "--set=time.step=0.5",
        "--set=noise.kind=proportional",
        "--set=simulate.negative=keep",
        "--set=simulate.solver=euler",
        "--set=simulate.paths=16",
    )
    done = cli(
        "simulate",
        EXAMPLES / "multigroup-sirs.toml",
        *settings,
        "--json",
        "--out",
        tmp_path,
        status=1,
    )
    assert "every path diverged" in done.stderr
    assert strict_json(done.stdout)["mean"]["I"][-1] == [None, None]
    assert [path.name for path in tmp_path.iterdir()] == ["failed"]


@pytest.mark.slow
def test_doctor_in_float32_on_one_device():
    report = strict_json(cli("doctor", "--json", "--precision", "32", "--device", "cpu:0").stdout)
    assert [(each["device"], each["ok"]) for each in report["devices"]] == [("cpu:0", True)]
    assert report["devices"][0]["repeats"]
    assert report["devices_exchange"]
    assert "no device 'tpu'" in cli("doctor", "--device", "tpu", status=2).stderr


@pytest.mark.slow
def test_a_sweep_and_an_intervention(tmp_path):
    done = cli(
        "sweep",
        EXAMPLES / "age-structured.toml",
        "--set=simulate.paths=256",
        "--json",
        "--out",
        tmp_path,
    )
    found = strict_json(done.stdout)
    peaks = found["outcomes"]["peak_size"]["mean"]
    assert len(peaks) > 1
    assert peaks == sorted(set(peaks))
    change = found["interventions"]["masks in schools"]["difference"]["peak_size"]
    assert change["mean"] < -4 * change["standard_error"]
    assert {"sweep.png", "sweep-points.csv", "sweep-interventions.png"} <= {
        path.name for path in tmp_path.iterdir()
    }


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["data", "--out", "out"], 0), (["fit", "--set", "fit.methd=kalman"], 2)],
)
def test_reading_data_and_refusing_a_key_import_no_jax(arguments, status, tmp_path):
    program = (
        "import sys; from jaxepi.cli import main; "
        "print(main(sys.argv[1:]), 'jax' in sys.modules, file=sys.stderr)"
    )
    command = [sys.executable, "-c", program, *arguments, EXAMPLES / "weekly-cases.toml"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert done.stderr.split()[-2:] == [str(status), "False"]


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_reader_that_leaves_does_not_stop_the_run(flags, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = command("data", EXAMPLES / "boarding-school.toml", "--out", tmp_path, *flags)
    assert subprocess.run(arguments, stdout=writer, stderr=writer, check=False).returncode == 0
    os.close(writer)
    assert (tmp_path / "data.nc").exists()


def test_a_full_disk_is_named_as_such(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("jaxepi.report.outputs.write_netcdf", full)
    assert main(["data", str(EXAMPLES / "boarding-school.toml"), "--out", str(tmp_path)]) == 1
    assert f"no room left for {tmp_path}" in capsys.readouterr().err
