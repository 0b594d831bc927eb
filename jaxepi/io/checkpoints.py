"""A checkpoint file: records appended one after another, so that a kill can only cut the last.

Its first line gives the format, and its second the owner. Each record is then a line with its key
and size, and a zip archive of arrays. Formats 1 and 2 differ only in how keys are made.
"""

import io
import os
import time
import zipfile
from collections.abc import Callable, Iterator, MutableMapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxepi.errors import InputError
from jaxepi.runtime.journal import Call, Partition, Record, is_current

from .migration import OldRecords

Answer = TypeVar("Answer")

_FORMAT = b"jaxepi checkpoint, format 2\n"
_FORMAT_1 = b"jaxepi checkpoint, format 1\n"
"""As long as the present line, so that a file is upgraded in place, by a change of one byte."""
_SECONDS = 1.0
"""Between writes: little work to lose, and too long for waiting on the disk to matter."""


class CheckpointFile(MutableMapping[str, Record]):
    """A store for `checkpoint=`. Work that ends within a second never touches the disk.

    Args:
        path: the file, which need not exist yet.
        owner: one word that stands for the job. The checkpoint of another is refused.
        write: in a cluster, only one process should.

    Attributes:
        redone: after `resume`, how many of its records could not be used.
    """

    def __init__(self, path: str | Path, owner: str, write: bool = True) -> None:
        self.path = Path(path)
        self.redone = 0
        self._header = _FORMAT + f"{owner}\n".encode()
        self._write = write
        self._records: dict[str, bytes] = {}
        self._pending: list[str] = []
        self._old: OldRecords | None = None
        self._length = 0
        self._flushed = time.monotonic()
        if self.path.is_file():
            self._load(self.path.read_bytes())
        self._unread = set(filter(is_current, self._records))

    def _load(self, content: bytes) -> None:
        if _FORMAT_1.startswith(content[: len(_FORMAT_1)]):
            content = _FORMAT + content[len(_FORMAT_1) :]
        if not content.startswith(_FORMAT[: len(content)]):
            raise InputError(
                f"{self.path} is not a checkpoint that this version reads. Move it away."
            )
        if not content.startswith(self._header[: len(content)]):
            raise InputError(
                f"{self.path} is the checkpoint of another scenario, or of other data, overrides "
                "or precision. Finish that run, delete the file, or choose another --out."
            )
        if len(content) < len(self._header):
            return
        self._length = len(self._header)
        while (end := content.find(b"\n", self._length)) > 0:
            try:
                key, size = content[self._length : end].decode().split()
                archive = content[end + 1 : end + 1 + int(size)]
                if len(archive) < int(size) or zipfile.ZipFile(io.BytesIO(archive)).testzip():
                    return
            except (ValueError, zipfile.BadZipFile):
                return
            self._records[key] = archive
            self._length = end + 1 + len(archive)

    def resume(self, job: Callable[[], Answer]) -> Answer:
        """Run `job`, which uses this store, and let it reuse records of format 1.

        It is run again if it was given records that then proved not to be its own.
        """
        self._old = OldRecords(self)
        try:
            return self._old.serve(job)
        finally:
            self.redone = self._old.unconfirmed + len(self._unread)
            self._old = None

    @property
    def partition(self) -> Partition:
        return Partition() if self._old is None else self._old.partition

    def confirm(self) -> None:
        """Within `resume`, make sure of what the job has found, before that is reported."""
        if self._old is not None:
            self._old.confirm()

    def answer(self, call: Call) -> Record:
        """The result of a call whose key is not here. It is recorded."""
        if self._old is not None:
            return self._old.answer(call)
        record = self[call.key] = call.compute()
        return record

    def __getitem__(self, key: str) -> Record:
        with np.load(io.BytesIO(self._records[key])) as archive:
            return [archive[f"arr_{index}"] for index in range(len(archive.files))]

    def __contains__(self, key: object) -> bool:
        # A job looks for each record that it can use.
        self._unread -= {key}
        return key in self._records

    def __setitem__(self, key: str, arrays: Record) -> None:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for index, array in enumerate(arrays):
                with archive.open(f"arr_{index}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)
        self._records[key] = buffer.getvalue()
        self._pending.append(key)
        if time.monotonic() - self._flushed > _SECONDS:
            self.flush()

    def __delitem__(self, key: str) -> None:
        raise TypeError("a checkpoint only grows")

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def flush(self) -> None:
        """Write the new records after the last whole one."""
        if self._write and self._pending:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch()
            with self.path.open("r+b") as stream:
                stream.write(self._header)
                stream.seek(max(self._length, len(self._header)))
                stream.truncate()
                for key in self._pending:
                    archive = self._records[key]
                    stream.write(f"{key} {len(archive)}\n".encode() + archive)
                stream.flush()
                os.fsync(stream.fileno())
                self._length = stream.tell()
        self._pending = []
        self._flushed = time.monotonic()

    def discard(self) -> None:
        """Delete the file."""
        self._pending = []
        if self._write:
            self.path.unlink(missing_ok=True)
