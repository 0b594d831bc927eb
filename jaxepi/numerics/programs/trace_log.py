"""The remarks and warnings of a trace, kept so that they outlast it."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from jaxepi.numerics.remarks import gathering, remark

_recording: ContextVar[bool] = ContextVar("recording", default=False)


class _Warning(NamedTuple):
    message: str
    category: type[Warning]
    filename: str
    lineno: int


@dataclasses.dataclass(eq=False)
class TraceLog:
    """What a function said while it was traced.

    Attributes:
        warned: whether the warnings have reached the user.
    """

    remarks: tuple[Hashable, ...] = ()
    warnings: tuple[_Warning, ...] = ()
    warned: bool = False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Mode back what is said inside, for `replay`."""
        token = _recording.set(True)
        caught: list[warnings.WarningMessage] = []
        finished = False
        try:
            # A later process may have other filters, so they apply only in `replay`.
            with gathering() as said, warnings.catch_warnings(record=True, action="always") as seen:
                caught = seen if seen is not None else []
                yield
            self.remarks = tuple(said)
            finished = True
        finally:
            _recording.reset(token)
            found = (_Warning(str(w.message), w.category, w.filename, w.lineno) for w in caught)
            self.warnings = tuple(dict.fromkeys(found))
            if not finished:
                self.replay()

    def replay(self) -> None:
        """Make the remarks again. The user gets the warnings once, and any trace around always."""
        for each in self.remarks:
            remark(each)
        if _recording.get() or not self.warned:
            for each in self.warnings:
                warnings.warn_explicit(*each)
            self.warned = self.warned or not _recording.get()
