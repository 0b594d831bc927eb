"""Several processes on loopback, and lowering for a GPU that is not here."""

import os
import re
import socket
import subprocess
import time

import jax
import numpy as np
import pytest
from cases import EXAMPLES, KEY, Immigration, Linear, approx, cli, command, example, strict_json

import jaxepi

pytestmark = pytest.mark.slow
SIMULATE = "simulate", EXAMPLES / "boarding-school.toml", "--json", "--set=time.step=0.01"


def cluster(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": os.environ | {"JAX_NUM_CPU_DEVICES": "1"},
    }
    return [
        subprocess.Popen(
            command(*arguments, "--coordinator", address, "--processes", 2, "--rank", rank),
            **options,
        )
        for rank in (0, 1)
    ]


def finish(processes):
    try:
        return [(*process.communicate(timeout=300), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_give_the_paths_of_one_device(tmp_path):
    arguments = *SIMULATE, "--set=simulate.paths=100", "--set=simulate.keep_paths=true"
    (printed, errors, status), (silent, _, other) = finish(
        cluster(*arguments, "--out", tmp_path / "two")
    )
    assert (status, other, silent) == (0, 0, ""), errors
    alone = strict_json(cli(*arguments, "--device", "cpu:0", "--out", tmp_path / "one").stdout)
    np.testing.assert_allclose(strict_json(printed)["sd"]["I"], alone["sd"]["I"], rtol=1e-10)
    two, one = (
        jaxepi.load_result(tmp_path / name / "simulate.nc")
        .steps["simulate"]
        .tables["paths"]["value"]
        for name in ("two", "one")
    )
    np.testing.assert_allclose(two, one, rtol=1e-12, equal_nan=False)


@pytest.mark.validate
def test_when_a_process_dies_the_run_says_so_and_resumes(tmp_path):
    arguments = (
        *SIMULATE,
        "--set=simulate.paths=600000",
        "--set=time.save_every=7",
        "--out",
        tmp_path,
    )
    processes = cluster(*arguments)
    while processes[0].poll() is None and not (tmp_path / "simulate.checkpoint").exists():
        time.sleep(0.05)
    processes[1].kill()
    (_, errors, status), _ = finish(processes)
    assert status == 1
    assert "another process has stopped" in errors
    (printed, errors, status), _ = finish(cluster(*arguments))
    assert status == 0
    assert "resuming" in errors
    resumed = strict_json(printed)
    unbroken = strict_json(cli(*arguments[:-2]).stdout)
    assert (resumed["paths"], resumed["diverged"]) == (600_000, 0)
    for key in ("mean", "sd"):
        np.testing.assert_allclose(resumed[key]["I"], unbroken[key]["I"], rtol=1e-10)
    for name, outcome in unbroken["outcomes"].items():
        assert resumed["outcomes"][name]["mean"] == pytest.approx(outcome["mean"], rel=1e-10)


def host_calls(module):
    targets = re.findall(r"custom_call @(\w+)", module)
    return [target for target in targets if "callback" in target or "lapack" in target]


def test_host_calls_are_recognised():
    for function in (jax.numpy.linalg.inv, lambda x: jax.pure_callback(np.sin, x, x)):
        assert host_calls(jax.jit(function).lower(np.eye(2)).as_text())


def ensemble(model):
    found = jaxepi.simulate(model, {"x": 0.2, "y": 0.15}, [0, 1], paths=20_000, step=0.01, key=KEY)
    return found.mean["y"].sum(), found.quantiles


def likelihood(method):
    data = jaxepi.Data([1, 2], {"y": [1, 2]})
    return lambda model: (
        jaxepi.log_likelihood(
            Immigration(model.a, 1, 1), {"x": 1}, data, jaxepi.Poisson("x"), method, key=KEY
        ).log_likelihood,
        None,
    )


def threshold(criterion):
    return lambda model: (
        jaxepi.noise_threshold(model, criterion, {"x": 0.2, "y": 0.7}, key=KEY).scale,
        None,
    )


@pytest.mark.parametrize(
    "function",
    [
        ensemble,
        likelihood(jaxepi.ParticleFilter(64, 0.1)),
        likelihood(jaxepi.Trajectory()),
        *map(
            threshold,
            (
                jaxepi.MeanSquare(),
                jaxepi.Moment(1.5),
                jaxepi.Extinction(),
                jaxepi.Escape(1, 1, 0.1),
            ),
        ),
    ],
    ids=["ensemble", "particle filter", "trajectory", "exact", "moment", "extinction", "escape"],
)
def test_values_and_gradients_lower_for_cuda_without_host_callbacks(function):
    with jax.default_device(jax.devices()[0]):
        # JAX promises no stable serialisation of its eigenvalue kernel, but does lower it.
        unchecked = [jax.export.DisabledSafetyCheck.custom_call("cuhybrid_eig_real")]
        exporter = jax.export.export(
            jax.jit(jax.value_and_grad(function, has_aux=True)),
            platforms=["cuda"],
            disabled_checks=unchecked,
        )
        assert not host_calls(exporter(example("ratio-sirs-scaled")).mlir_module())


@pytest.mark.slow
def test_other_values_and_a_similar_number_of_paths_reuse_the_programs_that_step(caplog):
    def run(rate, paths):
        model = Linear([[rate]], noise=jaxepi.Proportional({"x": 0.1}))
        jaxepi.simulate(model, {"x": 1}, [0, 1], paths=paths, step=0.25, key=KEY)

    run(-1.0, 100_000)
    with jax.log_compiles():
        run(-2.0, 115_000)
    compiled = " ".join(each for each in caplog.messages if each.startswith("Compiling"))
    assert "summarise" in compiled
    assert "run_wave" not in compiled and "_compare_blocks" not in compiled


@pytest.mark.validate
def test_the_doctor_times_its_jobs():
    rows = strict_json(cli("doctor", "--benchmark", "--json").stdout)["benchmark"]
    assert len(rows) == 4
    assert rows[0]["million_steps_a_second"] == approx(100 / rows[0]["second_call"])
