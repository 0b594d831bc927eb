"""What Slurm has allotted to this task, read from its environment variables."""

import os
import re

_MEGABYTE = 2**20


def cores() -> int | None:
    """This task's cores, or None outside Slurm."""
    if per_task := _number("SLURM_CPUS_PER_TASK"):
        return per_task
    if on_node := _number("SLURM_CPUS_ON_NODE"):
        return max(on_node // (_tasks_on_node() or 1), 1)
    return None


def memory() -> int | None:
    """The job's bytes on this node. None outside Slurm, and for `--mem=0`, which asks for all."""
    megabytes = (
        _number("SLURM_MEM_PER_NODE")
        or _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
        or _number("SLURM_MEM_PER_GPU") * _number("SLURM_GPUS_ON_NODE")
    )
    return megabytes * _MEGABYTE or None


def task_gpus() -> list[int] | None:
    """This task's GPUs, numbered among those that it sees, as JAX's `local_device_ids`.

    Left alone, JAX gives a node's task number i the GPU number i. That leaves GPUs idle when there
    are fewer tasks, and names a GPU that is not there when each task sees only its own.

    Returns:
        None to leave the choice to JAX. An empty list stands for all, however many there are.
    """
    tasks = _tasks_on_node()
    if tasks is None or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    visible = _visible_gpus()
    if tasks == 1:
        return list(range(visible))
    if not visible:
        return None
    sees_only_its_own = (
        visible < tasks or visible < _number("SLURM_GPUS_ON_NODE") or visible == _gpus_per_task()
    )
    if sees_only_its_own:
        return list(range(visible))
    task = _number("SLURM_LOCALID")
    return list(range(visible * task // tasks, visible * (task + 1) // tasks))


def _tasks_on_node() -> int | None:
    """How many tasks `srun` started on this node, or None if it did not start this process."""
    # Under mpirun, Slurm's variables describe the one daemon on each node, and not its processes.
    if "SLURM_STEP_NODELIST" not in os.environ or "OMPI_COMM_WORLD_LOCAL_RANK" in os.environ:
        return None
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE")
    counts = []
    # "2(x3),1" is three nodes with two tasks each, and then a node with one.
    for count, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout or ""):
        counts += [int(count)] * int(nodes or 1)
    node = _number("SLURM_NODEID")
    return counts[node] if node < len(counts) else None


def _visible_gpus() -> int:
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if listed := os.environ.get(name):
            return len(listed.split(","))
    return _number("SLURM_GPUS_ON_NODE") or _gpus_per_task()


def _gpus_per_task() -> int:
    """The count in `--gpus-per-task=a100:2` or `--tres-per-task=gres/gpu=2`, or else 0."""
    gpus = os.environ.get("SLURM_GPUS_PER_TASK", "")
    resources = os.environ.get("SLURM_TRES_PER_TASK", "")
    requests = gpus.split(",") if gpus else re.findall(r"gres[/:]gpu[:=][^,]*", resources)
    counts = [re.split("[:=]", request)[-1] for request in requests]
    return sum(int(count) for count in counts if count.isdecimal())


def _number(name: str) -> int:
    """The whole number in an environment variable, or else 0."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0
