"""A fall back to the CPU is reported. The GPU is an empty file, and the plugin an empty module."""

import json
import os

import jax
import pytest
from cases import EXAMPLES, cli

import jaxepi
from jaxepi.numerics.accelerator import on_host, pretended_bytes
from jaxepi.runtime import gpus
from jaxepi.runtime.devices import devices


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Gives the machine a GPU or a plugin, and takes back the suite's choice of the CPU."""

    def equip(*, gpu, plugin):
        monkeypatch.setattr(gpus, "_NVIDIA_FILES", [tmp_path] if gpu else [])
        monkeypatch.setattr(gpus, "_plugins", lambda: ["cuda"] if plugin else [])

    jax.devices()
    chosen = jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", None)
    gpus.warn_of_fallback.cache_clear()
    yield equip
    jax.config.update("jax_platforms", chosen)


@pytest.mark.parametrize(
    ("gpu", "plugin", "variables", "remedy"),
    [
        (True, False, {}, "cuda extra"),
        (False, True, {}, "nvidia-smi"),
        (True, True, {"CUDA_VISIBLE_DEVICES": ""}, "CUDA_VISIBLE_DEVICES='' hides it"),
    ],
)
def test_configure_warns_once_without_starting_jax(
    machine, environment, monkeypatch, gpu, plugin, variables, remedy
):
    machine(gpu=gpu, plugin=plugin)
    environment(**variables)
    with monkeypatch.context() as unstarted:
        for name in ("devices", "default_backend"):
            unstarted.setattr(jax, name, lambda *_: pytest.fail("this bars join_cluster"))
        with pytest.warns(RuntimeWarning, match=f"runs on the CPU.*{remedy}"):
            jaxepi.configure(cores=2)
    devices()


def test_a_plugin_that_does_not_start_is_reported_at_first_use(machine):
    machine(gpu=True, plugin=True)
    jaxepi.configure(cores=2)
    with pytest.warns(RuntimeWarning, match="did not start .*cuda.*driver"):
        devices()


def test_nothing_is_said_without_a_fall_back(machine, monkeypatch):
    machine(gpu=False, plugin=False)
    assert gpus.fallback_message() is None
    machine(gpu=True, plugin=True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert gpus.fallback_message() is None


def test_nothing_is_said_when_the_cpu_is_chosen(machine):
    machine(gpu=True, plugin=False)
    with jax.default_device("cpu"):
        assert gpus.fallback_message() is None
    jax.config.update("jax_platforms", "cpu")
    assert gpus.fallback_message() is None


def test_asking_for_the_gpu_gives_the_reason(machine):
    machine(gpu=False, plugin=True)
    with pytest.raises(jaxepi.InputError, match=r"no device 'gpu'.*nvidia-smi"):
        jaxepi.configure(device="gpu", cores=2)


@pytest.fixture
def idle_plugin(tmp_path):
    """The environment of a process whose CUDA plugin gives it no device."""
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_cuda12.py").write_text("def initialize(): pass")
    search_path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    return os.environ | {"PYTHONPATH": search_path, "JAX_PLATFORMS": ""}


@pytest.mark.slow
def test_the_commands_say_so_once(idle_plugin):
    job = "analyze", EXAMPLES / "boarding-school.toml"
    assert cli(*job, env=idle_plugin).stderr.count("warning: JAX runs on the CPU") == 1
    assert "CPU" not in cli(*job, "--device", "cpu", env=idle_plugin).stderr
    refused = cli(*job, env=idle_plugin | {"JAX_PLATFORMS": "cuda"}, status=2)
    assert "JAX cannot start" in refused.stderr


@pytest.mark.slow
def test_doctor_reports_the_fall_back_and_the_limits(idle_plugin):
    job = {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "1024"}
    report = json.loads(cli("doctor", "--json", env=idle_plugin | job).stdout)
    assert "runs on the CPU" in report["gpu_fallback"]
    assert report["memory_bytes"] == {"amount": 2**30, "source": "the Slurm job"}
    assert [each["ok"] for each in report["devices"]] == [True]


def test_a_container_in_wsl2_is_not_said_to_lack_a_gpu(machine, monkeypatch, tmp_path):
    machine(gpu=False, plugin=True)
    monkeypatch.setattr(gpus, "_WSL_GPU", tmp_path)
    assert gpus.foreseen_obstacle() is None


def test_serial_work_that_leaves_a_gpu_gets_every_core():
    with pretended_bytes(2**33), on_host(every_core=True):
        assert devices() == jax.devices("cpu")


@pytest.mark.slow
def test_choosing_the_cpu_starts_no_other_platform():
    only_cuda = os.environ | {"JAX_PLATFORMS": "cuda"}
    done = cli("analyze", EXAMPLES / "ratio-sirs.toml", "--device", "cpu", "--json", env=only_cuda)
    assert "r0" in json.loads(done.stdout)
