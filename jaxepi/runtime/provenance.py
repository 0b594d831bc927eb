"""What a stored program was made by and for: the source, the libraries and the machine."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import jax

from jaxepi.numerics.programs.spelling import LIBRARIES
from jaxepi.version import IMPORTED

from . import limits

_PACKAGE = Path(__file__).parents[1]
_OTHER_LIBRARIES = ("jaxtyping", "llvmlite", "ml_dtypes", "scipy")
"""No value names their classes, but their code takes part in tracing or compiling."""
_PROCESSOR = Path("/proc/cpuinfo")
_X86_FIELDS = ("vendor_id", "cpu family", "model", "model name", "flags")
_ARM_FIELDS = ("CPU implementer", "CPU part", "Features")


def _source_files(folder: str | Path) -> Iterator[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                yield entry
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _source_files(entry.path)


def is_as_imported() -> bool:
    """Whether no source file has been written since the package was imported."""
    try:
        # Unlike the time of modification, this one is not carried over by a copy or a move.
        changed = [entry.stat().st_ctime for entry in _source_files(_PACKAGE)]
    except OSError:
        return False
    return bool(changed) and max(changed) < IMPORTED


@functools.cache
def source() -> str | None:
    """A hash of the package's source, or `None` if that may not be the code that is running."""
    hashed = hashlib.sha256()
    try:
        for path in sorted(entry.path for entry in _source_files(_PACKAGE)):
            content = Path(path).read_bytes()
            hashed.update(f"{path.removeprefix(str(_PACKAGE))} {len(content)} ".encode() + content)
    except OSError:
        return None
    return hashed.hexdigest() if is_as_imported() else None


@functools.cache
def libraries_and_machine() -> str:
    """Text that identifies the libraries, the processor and the devices. This starts JAX."""
    devices = [
        (
            str(device),
            device.device_kind,
            device.client.platform_version,
            (device.memory_stats() or {}).get("bytes_limit"),
        )
        for device in jax.devices()
    ]
    versions = [_version(name) for name in (*LIBRARIES, *_OTHER_LIBRARIES)]
    # The memory counts because a trace refuses work that would not fit.
    return repr((sys.version, versions, _processor(), limits.memory().amount, devices))


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> list[str]:
    """The processor's model and instructions, or the machine's name if those are not told."""
    lines = []
    with contextlib.suppress(OSError), _PROCESSOR.open() as stream:
        # The first core's entry ends at a blank line.
        for line in iter(lambda: stream.readline().strip(), ""):
            if line.partition(":")[0].strip() in (*_X86_FIELDS, *_ARM_FIELDS):
                lines.append(line)
    return [sys.platform, platform.machine(), *(lines or [platform.node()])]
