"""The limits of Linux's control groups, which containers and schedulers use.

A process is in one group of each hierarchy: one hierarchy in version 2, and one for each
controller in version 1. The limit of every group above its own binds too.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_VERSION_2 = ""
"""Version 2 lists its one hierarchy without a controller's name."""


def cpu_quota() -> float | None:
    """How many cores' worth of time this process may use, or None if nothing limits it."""
    quotas = []
    for group in _groups("cpu"):
        words = _read(group / "cpu.max").split()
        if not words:
            words = [_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")]
        match [_positive(word) for word in words]:
            case [int(quota), int(period)]:
                quotas.append(quota / period)
    return min(quotas, default=None)


def memory_limit() -> int | None:
    """The bytes that this process may use, or None. Version 1 writes "no limit" as about 2⁶³."""
    words = []
    for group in _groups("memory"):
        words.append(_read(group / "memory.max"))
        words.append(_read(group / "memory.limit_in_bytes"))
        # Version 1 also tells of the groups above, which a container cannot see.
        words += re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat"))
    return min(filter(None, map(_positive, words)), default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group, and of every group above it that can be seen."""
    memberships = _memberships()
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        match filesystem.split():
            case ["cgroup2", *_]:
                own = memberships.get(_VERSION_2)
            case ["cgroup", *_, options] if controller in options.split(","):
                own = memberships.get(controller)
            case _:
                continue
        if own is None:
            continue
        top, folder = map(_unescape, mount.split()[3:5])
        # A container mounts only its own part of the hierarchy, sometimes under another name.
        visible = own.is_relative_to(top) and ".." not in own.parts
        below = own.relative_to(top) if visible else PurePosixPath()
        for group in (below, *below.parents):
            yield Path(folder, group)


def _memberships() -> dict[str, PurePosixPath]:
    """This process's group, by controller."""
    lines = re.findall(r"^\d+:([^:]*):(.*)$", _read(_PROCESS / "cgroup"), re.MULTILINE)
    return {
        controller: PurePosixPath(group)
        for controllers, group in lines
        for controller in controllers.split(",")
    }


def _unescape(path: str) -> str:
    """Decode a path from the table of mounts, which writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


def _positive(word: str) -> int | None:
    """The limit in `word`, or None for "max", -1 and an empty file, which all mean no limit."""
    return int(word) if word.isdecimal() and int(word) > 0 else None
