"""Standard output and standard error, made so that a run outlasts whoever reads them."""

import io
import logging
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Pipe(io.FileIO):
    """Drops what it is given once its reader, such as `head`, has gone."""

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return memoryview(data).nbytes


def unbreakable(stream: TextIO) -> TextIO:
    """`stream`, on which neither a closed pipe nor a letter that it cannot show is an error."""
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors="replace")
    if stream.isatty():
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(pipe, stream.encoding, errors="replace", line_buffering=True)


def show_log() -> None:
    """Print each of the package's notes, such as the memory that a run needs, once."""
    seen = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not known

    logger = logging.getLogger("jaxepi")
    logger.setLevel(logging.INFO)
    logger.addFilter(is_new)
    logger.addHandler(logging.StreamHandler())
