"""Setting JAX's precision, its CPU devices and its default device."""

import os
from collections.abc import Mapping

import jax

from jaxepi.errors import InputError
from jaxepi.numerics.kernels import choice
from jaxepi.numerics.programs import store

from . import cards, gpus, limits
from .cache import use_cache

_UNLIMITED = -1
_THREE_WEEKS = 21 * 24 * 3600
"""In seconds: about the longest wait whose milliseconds fit in 32 bits."""

# A flag that jaxlib does not know aborts the process. Check each one when JAX's range is widened.
_CPU_FLAGS = {
    "xla_cpu_prefer_vector_width": 512,
    # With a device on each core, XLA's own threads within a kernel only get in each other's way.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # One device may finish a long block well before another. XLA would take that for a deadlock:
    # it would complain, and abort the process after a minute.
    "xla_cpu_collective_call_warn_stuck_timeout_seconds": _UNLIMITED,
    "xla_cpu_collective_call_terminate_timeout_seconds": _UNLIMITED,
    # The same wait between processes. A process that dies is noticed by other means.
    "xla_cpu_collective_timeout_seconds": _THREE_WEEKS,
}


def configure(
    precision: int = 64,
    device: str | None = None,
    cores: int | None = None,
    cache: bool = True,
    engine: str = "auto",
) -> None:
    """Set JAX up as the command line does.

    Call it before any other JAX computation. Importing jaxepi changes no setting.

    Args:
        precision: 64 or 32 bits.
        device: a platform (`"cpu"`, `"gpu"`), or one of its devices (`"gpu:1"`). By default,
            every device of JAX's preferred platform.
        cores: how many CPU cores to use. By default, all that the machine, a container and Slurm
            allow this process.
        cache: keep compiled programs on disk for later processes, in `JAXEPI_CACHE` or else in
            the user's cache folder. A cache folder that JAX has already been given stays.
        engine: what takes the steps. `"kernel"` compiles a path's whole loop into one kernel, and
            refuses what it cannot run. `"xla"` leaves them to JAX's own compiler. `"auto"` takes
            the kernel wherever it can and is faster.

    Warns:
        RuntimeWarning: if no device is chosen and JAX will run on the CPU, though there is a GPU or
            a plugin for one. A plugin that fails to start is reported when devices are first used.

    Example:
        ```python
        if __name__ == "__main__":  # at the top of a script
            jaxepi.configure(precision=32, device="cpu")
        ```
    """
    set_up(precision, cores, engine)
    if not cache:
        store.use(None)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        use_cache()
    if device is not None:
        choose_device(device)
    elif gpus.foreseen_obstacle():
        # Anything else must wait for JAX to start, and starting it here would bar `join_cluster`.
        gpus.warn_of_fallback()


def set_up(precision: int, cores: int | None = None, engine: str = "auto") -> None:
    """The settings that must be made before JAX starts."""
    if precision not in (32, 64):
        raise InputError(f"precision is {precision}. Choose 32 or 64.")
    choice.check_engine(engine)
    choice.engine.set_global(engine)
    choice.trusted_cards.set_global(cards.trusted())
    jax.config.update("jax_enable_x64", precision == 64)
    if jax.config.values["jax_default_matmul_precision"] is None:
        # A GPU would otherwise multiply float32 matrices with three digits.
        jax.config.update("jax_default_matmul_precision", "highest")
    add_xla_flags(_CPU_FLAGS)
    allowed = limits.cores()
    if allowed.source != limits.MACHINE:
        # XLA would size its pools of threads for the whole machine.
        os.environ.setdefault("PJRT_NPROC", str(allowed.amount))
    chosen_outside = (
        "device_count" in os.environ["XLA_FLAGS"] or "JAX_NUM_CPU_DEVICES" in os.environ
    )
    if cores is None and chosen_outside:
        return
    try:
        jax.config.update("jax_num_cpu_devices", cores or allowed.amount)
    except RuntimeError as error:
        raise InputError(
            "JAX has already started, so its CPU devices are fixed. Call jaxepi.configure() "
            "before any other JAX computation."
        ) from error


def add_xla_flags(wanted: Mapping[str, object]) -> None:
    """Set those that the user has not. They count only if JAX has not started."""
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"--{name}={value}" for name, value in wanted.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()


def start() -> None:
    """Start JAX, after which its devices are fixed."""
    try:
        jax.devices()
    # JAX fails an assertion when it is held to CUDA and sees no GPU.
    except (RuntimeError, AssertionError) as error:
        cause = str(error) or "JAX_PLATFORMS names no platform that this machine has"
        raise InputError(
            f"JAX cannot start: {cause}. Check the GPU's driver and JAX's plugin for it, or set "
            "JAX_PLATFORMS=cpu."
        ) from error


def choose_device(name: str) -> None:
    """Make a platform (`"gpu"`) or one of its devices (`"gpu:1"`) the default. This starts JAX."""
    start()
    platform, _, index = name.lower().partition(":")
    try:
        found = jax.local_devices(backend=platform)
        chosen = found[int(index)] if index else found[0].platform
    except (RuntimeError, ValueError, IndexError) as error:
        present = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        remedy = gpus.fallback_message() or "For an NVIDIA GPU, install the cuda extra."
        raise InputError(
            f"there is no device '{name}'. This machine has {present}. {remedy}"
        ) from error
    jax.config.update("jax_default_device", chosen)
