"""The cache of compiled programs: bounded, checked, and shared between processes without locks.

JAX's own store writes an entry in place and never replaces it, so an interrupted write spoils that
entry for good. Its bound takes a lock and lists the folder at every write, and fails on any entry
that was written without the bound. This store takes its place, with the same names and contents.
The entries of `numerics/programs/store.py` lie beside those of JAX, under the same bound.
"""

import contextlib
import os
import re
import struct
import sys
import uuid
import zlib
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxepi.numerics.programs import store

from . import provenance

_DEFAULT_BYTES = 10**9
"""Room for many thousands of programs."""
_SPARE_SHARE = 0.05
"""Trimming frees this share of the bound, so that the folder is seldom listed."""
_OWN_FILE = re.compile(r".+-[0-9a-f]{64}-(cache|atime|[0-9a-f]{32}\.partial)")
"""Nothing else in the folder is counted or removed."""
_CHECKSUM = struct.Struct("<III")
_SKIPPABLE_FRAME = 0x184D2A50
"""Zstandard skips a frame with this mark, and zlib ignores all that follows its stream."""


class CompilationCache:
    """A folder of programs, from which the least recently used are removed.

    A folder that cannot be read or written costs time, and nothing else.
    """

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self._path = folder
        self._most_bytes = most_bytes
        self._bytes_until_trim = 0

    def get(self, key: str) -> bytes | None:
        """The entry, or None if it is missing or damaged. JAX then compiles, and calls `put`."""
        if store.compiling_afresh.get():
            return None
        entry = self._path / f"{key}-cache"
        try:
            content = entry.read_bytes()
        except OSError:
            return None
        program = content[: -_CHECKSUM.size]
        if content[-_CHECKSUM.size :] != _checksum(program):
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)
        return program

    def put(self, key: str, value: bytes) -> None:
        """Write or replace an entry. Other processes see all of it or none."""
        content = value + _checksum(value)
        if store.compiling_afresh.get() or len(content) > self._most_bytes:
            return
        partial = self._path / f"{key}-{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):
            self._path.mkdir(parents=True, exist_ok=True)
            self._make_room(len(content))
            try:
                partial.write_bytes(content)
                partial.replace(self._path / f"{key}-cache")
            finally:
                partial.unlink(missing_ok=True)

    def platform(self) -> str:
        return provenance.libraries_and_machine()

    def source(self, *, again: bool = False) -> str | None:
        return None if again and not provenance.is_as_imported() else provenance.source()

    def _make_room(self, size: int) -> None:
        if size > self._bytes_until_trim:
            room = max(size, int(_SPARE_SHARE * self._most_bytes))
            self._trim(self._most_bytes - room)
            self._bytes_until_trim = room
        self._bytes_until_trim -= size

    def _trim(self, most_bytes: int) -> None:
        """Remove the oldest entries down to `most_bytes`. Others may remove files meanwhile."""
        files: dict[Path, os.stat_result] = {}
        for file in self._path.iterdir():
            if _OWN_FILE.fullmatch(file.name):
                with contextlib.suppress(OSError):
                    files[file] = file.stat()
        total = sum(status.st_size for status in files.values())
        for file in sorted(files, key=lambda file: files[file].st_mtime_ns):
            if total <= most_bytes:
                break
            with contextlib.suppress(OSError):
                file.unlink(missing_ok=True)
                total -= files[file].st_size


def _checksum(program: bytes) -> bytes:
    """A checksum to follow a compressed program, in a form that JAX's own store can still read."""
    checksum_bytes = 4
    return _CHECKSUM.pack(_SKIPPABLE_FRAME, checksum_bytes, zlib.crc32(program))


def size_limit() -> int:
    """The bound in bytes: JAX's own setting, if it has been given."""
    chosen = jax.config.values["jax_compilation_cache_max_size"]
    return _DEFAULT_BYTES if chosen < 0 else chosen


def cache_folder() -> Path:
    return Path(os.environ.get("JAXEPI_CACHE") or platformdirs.user_cache_dir("jaxepi"))


def use_cache() -> None:
    """Keep every compiled program in `JAXEPI_CACHE`, or else in the user's cache folder."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    # One object serves both, so that it counts all that is written.
    cache = CompilationCache(folder, size_limit())
    store.use(cache)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # XLA would keep its autotuning there too, beyond our bound, and abort if it cannot write.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    _offer_to_jax(cache, folder)


def _offer_to_jax(cache: CompilationCache, folder: Path) -> None:
    """Make JAX use `cache`, by a private hook. If that has moved, JAX keeps its own store."""

    def open_store(path: str) -> tuple[CompilationCache, str]:
        return cache if Path(path) == folder else CompilationCache(Path(path), size_limit()), path

    module = sys.modules.get("jax._src.compilation_cache")
    if hasattr(module, "get_file_cache"):
        setattr(module, "get_file_cache", open_store)  # noqa: B010
    compilation_cache.reset_cache()
