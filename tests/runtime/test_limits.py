"""Limits on cores and memory, from made-up control groups and Slurm variables."""

import os

import jax
import pytest

import jaxepi
from jaxepi.numerics.accelerator import pretended_bytes
from jaxepi.runtime import cgroups, limits
from jaxepi.runtime.limits import Limit
from jaxepi.runtime.memory import require_room

GB = 10**9
VERSION_1_UNLIMITED = 9223372036854771712


@pytest.fixture(autouse=True)
def large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "_machine_cores", lambda: 64)
    monkeypatch.setattr(limits, "_machine_bytes", lambda: 500 * GB)
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)


@pytest.fixture
def mount(tmp_path):
    """Adds a hierarchy, in which the process is in `group`. Version 2 has no `controllers`."""

    def add(files, group="/", top="/", controllers=""):
        folder = tmp_path / f"mounted {controllers}"
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{content}\n")
        kind = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw"
        escaped = str(folder).replace(" ", r"\040")
        with (tmp_path / "mountinfo").open("a") as table:
            print("22 1 8:1 / / rw - ext4 /dev/sda1 rw", file=table)
            print(f"33 22 0:30 {top} {escaped} rw shared:9 - {kind}", file=table)
        with (tmp_path / "cgroup").open("a") as table:
            print(f"1:{controllers}:{group}", file=table)

    return add


def amounts():
    return limits.cores().amount, limits.memory().amount


def test_without_control_groups_the_machine_is_the_limit():
    assert limits.cores() == Limit(64, "the machine")
    assert limits.memory() == Limit(500 * GB, "the machine")


@pytest.mark.parametrize(
    ("quota", "cores"),
    [
        ("200000 100000", 2),
        ("75000 50000", 2),
        ("10000 100000", 1),
        ("9900000 100000", 64),
        ("max 100000", 64),
        ("100000 0", 64),
        ("", 64),
    ],
)
def test_a_version_2_quota(mount, quota, cores):
    mount({"cpu.max": quota, "memory.max": "max"})
    assert amounts() == (cores, 500 * GB)


def test_the_tightest_of_nested_groups_binds(mount):
    files = {
        "pod/cpu.max": "300000 100000",
        "pod/memory.max": 8 * GB,
        "pod/app/cpu.max": "max 100000",
        "pod/app/memory.max": 2 * GB,
        "other/cpu.max": "100000 100000",
    }
    mount(files, group="/pod/app")
    assert amounts() == (3, 2 * GB)


@pytest.mark.parametrize("group", ["/docker/abc", "/elsewhere", "/../outside"])
def test_version_1_in_a_container_that_sees_only_its_own_group(mount, group):
    place = {"group": group, "top": "/docker/abc"}
    quota = {"cpu.cfs_quota_us": 400_000, "cpu.cfs_period_us": 100_000}
    mount(quota, controllers="cpu,cpuacct", **place)
    mount({"memory.limit_in_bytes": 3 * GB}, controllers="memory", **place)
    mount({})
    assert amounts() == (4, 3 * GB)


def test_version_1_without_limits(mount):
    mount({"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100_000}, controllers="cpu")
    mount({"memory.limit_in_bytes": VERSION_1_UNLIMITED}, controllers="memory")
    assert amounts() == (64, 500 * GB)


def test_version_1_tells_of_a_limit_on_a_hidden_parent(mount):
    files = {
        "memory.limit_in_bytes": VERSION_1_UNLIMITED,
        "memory.stat": f"rss 4096\nhierarchical_memory_limit {GB}",
    }
    mount(files, controllers="memory")
    assert limits.memory() == Limit(GB, "the container")


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_NODE": 1024}, (4, 2**30)),
        ({"CPUS_ON_NODE": 8, "MEM_PER_CPU": 1024}, (8, 8 * 2**30)),
        ({"GPUS_ON_NODE": 2, "MEM_PER_GPU": 1024}, (64, 2 * 2**30)),
        ({"CPUS_ON_NODE": 8, "STEP_NODELIST": "a", "STEP_TASKS_PER_NODE": 4}, (2, 500 * GB)),
        ({"CPUS_ON_NODE": 8, "TASKS_PER_NODE": 4}, (8, 500 * GB)),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": 0}, (64, 500 * GB)),
    ],
    ids=["per task", "per core", "per GPU", "tasks share a node", "no srun", "all the memory"],
)
def test_a_slurm_allocation(environment, variables, expected):
    environment(**{f"SLURM_{name}": value for name, value in variables.items()})
    assert amounts() == expected


def test_work_too_large_for_a_container_is_refused(mount):
    mount({"memory.max": 2 * GB})
    require_room({"Use fewer paths.": 1.9 * GB / 8})
    with pytest.raises(jaxepi.InputError, match=r"2\.1 GB.*container has 2\.0 GB\. Use fewer"):
        require_room({"Use fewer paths.": 2.1 * GB / 8})


def test_configure_makes_a_device_and_a_thread_for_each_allowed_core(mount, monkeypatch):
    mount({"cpu.max": "300000 100000"})
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(os, "environ", {})
    jaxepi.configure()
    assert settings["jax_num_cpu_devices"] == 3
    assert os.environ["PJRT_NPROC"] == "3"
    jaxepi.configure(cores=5)
    assert settings["jax_num_cpu_devices"] == 5


def test_the_memory_of_the_host_holds_beside_a_larger_card(environment):
    environment(SLURM_MEM_PER_NODE=1000)
    with pretended_bytes(80 * GB), pytest.raises(jaxepi.InputError, match="the Slurm job has"):
        require_room({"Use less.": GB})
