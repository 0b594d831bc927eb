"""The remarks and warnings of a trace, kept so that they outlast it."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterator
from contextvars import ContextVar

from jaxepi.numerics.contexts import assigned
from jaxepi.numerics.remarks import gathering, remark

_recording: ContextVar[bool] = ContextVar("recording", default=False)

_Warning = tuple[str, type[Warning], str, int]
"""The arguments of `warnings.warn_explicit`: a message, a category, a file and a line."""


@dataclasses.dataclass(eq=False)
class TraceLog:
    """The remarks and warnings that a function made while it was traced.

    Attributes:
        warned: whether the warnings have reached the user.
    """

    remarks: tuple[Hashable, ...] = ()
    warnings: tuple[_Warning, ...] = ()
    warned: bool = False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Hold back the remarks and warnings that are made inside, for `replay`."""
        # A later process may have other filters of warnings, so they apply only in `replay`.
        catching = warnings.catch_warnings(record=True, action="always")
        try:
            with assigned(_recording, True), gathering() as remarks, catching as caught:
                try:
                    yield
                finally:
                    found = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
                    self.warnings = tuple(dict.fromkeys(found))
        except BaseException:
            # A trace that fails is never replayed, and its warnings may explain the failure.
            self.replay()
            raise
        self.remarks = tuple(remarks)

    def replay(self) -> None:
        """Make the remarks again. Warnings go to the user once, and to an outer trace always."""
        for each in self.remarks:
            remark(each)
        if _recording.get() or not self.warned:
            for each in self.warnings:
                warnings.warn_explicit(*each)
            self.warned = self.warned or not _recording.get()
