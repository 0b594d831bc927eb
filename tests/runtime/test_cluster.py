"""Which GPUs a Slurm task takes. JAX's own call is replaced, so nothing connects."""

import os
import socket

import jax
import pytest

import jaxepi

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": 4}
TWO = {"CUDA_VISIBLE_DEVICES": "2,3"}
LAYOUTS = {
    "one task a node": (1, FOUR, [[0, 1, 2, 3]]),
    "part of a node": (1, TWO, [[0, 1]]),
    "AMD": (1, {"ROCR_VISIBLE_DEVICES": "0,1"}, [[0, 1]]),
    "no count, so all": (1, {}, [[]]),
    "one task a GPU": (4, FOUR, [[0], [1], [2], [3]]),
    "each sees one": (4, {"CUDA_VISIBLE_DEVICES": "GPU-8f6e"}, [[0]] * 4),
    "two tasks share four": (2, FOUR, [[0, 1], [2, 3]]),
    "three tasks share four": (3, FOUR, [[0], [1], [2, 3]]),
    "each sees two of four": (2, TWO | {"SLURM_GPUS_ON_NODE": 4}, [[0, 1]] * 2),
    "two a task": (2, TWO | {"SLURM_GPUS_PER_TASK": "a100:2"}, [[0, 1]] * 2),
    "as resources": (2, TWO | {"SLURM_TRES_PER_TASK": "cpu=8,gres/gpu=2"}, [[0, 1]] * 2),
    "two a task, unbound": (2, FOUR | {"SLURM_GPUS_PER_TASK": 2}, [[0, 1], [2, 3]]),
    "no GPUs": (2, {}, [None] * 2),
    "chosen by the user": (1, FOUR | {"JAX_LOCAL_DEVICE_IDS": 1}, [None]),
    "under mpirun": (1, FOUR | {"OMPI_COMM_WORLD_LOCAL_RANK": 1}, [None]),
}


@pytest.fixture(autouse=True)
def own_variables(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))


@pytest.fixture
def taken(monkeypatch):
    def join():
        given = {}
        monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **named: given.update(named))
        jaxepi.join_cluster()
        return given["local_device_ids"]

    return join


@pytest.mark.parametrize(("tasks", "variables", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_tasks_on_a_node_use_each_gpu_once(environment, taken, tasks, variables, expected):
    environment(SLURM_STEP_NODELIST="n[1-2]", SLURM_STEP_TASKS_PER_NODE=f"{tasks}(x2)", **variables)
    for task in range(tasks):
        environment(SLURM_NODEID=1, SLURM_LOCALID=task)
        assert taken() == expected[task]


def test_nodes_with_different_numbers_of_tasks(environment, taken):
    environment(SLURM_STEP_NODELIST="n[1-4]", SLURM_STEP_TASKS_PER_NODE="4,2(x2),1", **FOUR)
    for node, expected in enumerate([[0], [0, 1], [0, 1], [0, 1, 2, 3]]):
        environment(SLURM_NODEID=node, SLURM_LOCALID=0)
        assert taken() == expected


def test_without_srun_the_choice_is_left_to_jax(environment, taken):
    environment(SLURM_TASKS_PER_NODE=1, **FOUR)
    assert taken() is None


@pytest.mark.parametrize(
    ("host", "resolved", "listening"),
    [
        ("node1", "10.0.0.5", "node1:1234"),
        ("node1", "127.0.1.1", None),
        ("localhost", "127.0.0.1", "localhost:1234"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1:1234"),
    ],
)
def test_joining_by_hand(monkeypatch, host, resolved, listening):
    given = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **named: given.update(named))
    monkeypatch.setattr(socket, "gethostbyname", lambda _: resolved)
    jaxepi.join_cluster(f"{host}:1234", 2, 0)
    assert given["coordinator_bind_address"] == listening
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert "--xla_gpu_shard_autotuning=false" in os.environ["XLA_FLAGS"]
    assert not jax.config.values["jax_enable_preemption_service"]
