"""Noticing that JAX runs on the CPU, though there is a GPU or a plugin for one."""

import functools
import importlib.metadata
import importlib.util
import os
import pkgutil
import warnings
from pathlib import Path

import jax

_NVIDIA_FILES = (
    Path("/dev/nvidia0"),
    Path("/dev/nvidiactl"),
    Path("/usr/lib/wsl/lib/libcuda.so.1"),
    Path("C:/Windows/System32/nvcuda.dll"),
)
"""NVIDIA's driver leaves one of these on Linux, in a container, in WSL2 or on Windows."""
_WSL_GPU = Path("/dev/dxg")
"""Under WSL2 this is all that a container may show of a GPU, of any make."""
_GPU_PLATFORMS = ("cuda", "rocm", "oneapi")


def foreseen_obstacle() -> str | None:
    """What will keep JAX off the GPU, and its remedy, as far as is known without starting JAX."""
    plugins = _plugins()
    present = any(os.path.exists(file) for file in _NVIDIA_FILES)
    if present and not plugins:
        return (
            "this machine has an NVIDIA GPU. JAX's CUDA plugin is missing: install jaxepi with its "
            "cuda extra, on Linux or in WSL2."
        )
    if plugins != ["cuda"]:
        return None
    if not (present or _WSL_GPU.exists()):
        return (
            "its CUDA plugin is installed. No NVIDIA GPU can be seen: check the driver with "
            "nvidia-smi, start a container with --gpus, or ask Slurm for --gpus-per-node."
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible in ("", "-1", "NoDevFiles"):
        return (
            f"this machine has an NVIDIA GPU. CUDA_VISIBLE_DEVICES='{visible}' hides it: unset "
            "that, or ask Slurm for --gpus-per-node."
        )
    return None


def fallback_message() -> str | None:
    """Why JAX runs on the CPU unasked, and the remedy. None if it does not, or no GPU is expected.

    This starts JAX, unless there is a `foreseen_obstacle`.
    """
    if _device_was_chosen():
        return None
    obstacle = foreseen_obstacle() or _failure_to_start()
    if obstacle is None:
        return None
    return (
        f"JAX runs on the CPU, though {obstacle} To choose the CPU, give --device cpu or "
        'configure(device="cpu"), or set JAX_PLATFORMS=cpu.'
    )


@functools.cache
def warn_of_fallback() -> None:
    """Give any `fallback_message` as a warning, once in a process."""
    if message := fallback_message():
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _device_was_chosen() -> bool:
    settings = jax.config.values
    platforms = settings["jax_platforms"] or settings.get("jax_platform_name") or ""
    return settings["jax_default_device"] is not None or platforms.split(",")[0] == "cpu"


def _failure_to_start() -> str | None:
    if jax.default_backend() != "cpu":
        return None
    for platform in _plugins():
        try:
            jax.devices(platform)
        except RuntimeError as error:
            return (
                f"its {platform} plugin is installed. The plugin did not start ({error}): check "
                "that the driver is recent enough, that the plugin has jaxlib's version, and that "
                "LD_LIBRARY_PATH holds no other GPU libraries."
            )
    return None


def _plugins() -> list[str]:
    """The GPU platforms whose plugin is installed, looked for in the places where JAX looks."""
    names = [entry.value for entry in importlib.metadata.entry_points(group="jax_plugins")]
    if package := importlib.util.find_spec("jax_plugins"):
        folders = package.submodule_search_locations or []
        names += [module.name for module in pkgutil.iter_modules(folders)]
    names.append(os.environ.get("PJRT_NAMES_AND_LIBRARY_PATHS", ""))
    return [platform for platform in _GPU_PLATFORMS if any(platform in name for name in names)]
