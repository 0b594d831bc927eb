"""Bytes that are kept for later processes, under keys that hold all that they can depend on.

The caller's key says what was computed. This module adds the circumstances: the package's source,
the libraries, the machine and the settings. `runtime/cache.py` supplies the folder.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Protocol, runtime_checkable

import jax

from jaxepi.numerics.accelerator import pretended_bytes
from jaxepi.numerics.kernels.choice import engine, trusted_cards

SETTINGS = (pretended_bytes, engine, trusted_cards)
"""Every user context that a trace may read. Their values are plain data, and enter each key."""
compiling_afresh: ContextVar[bool] = ContextVar("compiling_afresh", default=False)
"""While it is true, the cache neither answers nor records JAX's own compilations."""

_FORMAT = 1
"""Raise it when the layout of any entry changes."""
_VARIABLES = ("XLA_", "EQX_", "PJRT_")
"""The environment variables that start so can change how a program is traced or compiled."""


@runtime_checkable
class Shelf(Protocol):
    """Where the bytes lie. A failure to read or write must look like a missing entry."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...

    def platform(self) -> str:
        """The libraries' versions, the processor and the devices."""
        ...

    def source(self, *, again: bool = False) -> str | None:
        """A hash of the package's source, or `None` if that has changed since it was imported.

        The files are looked at only once, unless `again`.
        """
        ...


_shelf: Shelf | None = None
_set_aside = jax.make_user_context(None)


def use(shelf: Shelf | None) -> None:
    """Keep entries on `shelf`, or nowhere if it is `None`."""
    global _shelf
    _shelf = shelf


@contextlib.contextmanager
def set_aside() -> Iterator[None]:
    """Do without the store, for code that patches the package while it runs.

    Nor is any trace shared with the code outside, where it could end up in a stored program.
    """
    with _set_aside(object()):
        yield


def source() -> str | None:
    """A hash of the package's source, if there is a store and the source is what is running."""
    return None if _shelf is None else _shelf.source()


def is_open() -> bool:
    # The processes of a cluster must compile in step, which they would not if only some had a miss.
    return _set_aside.value is None and source() is not None and jax.process_count() == 1


def get(kind: str, key: str, *, any_source: bool = False) -> bytes | None:
    """What `put` was given for this `kind` and `key` in the same circumstances, or `None`.

    Args:
        kind: a word that starts the file's name.
        key: any text.
        any_source: the key says all that matters, so the entry outlasts edits of the package.
    """
    if _shelf is None or not is_open():
        return None
    return _shelf.get(_full_key(_shelf, kind, key, any_source))


def put(kind: str, key: str, value: bytes, *, any_source: bool = False) -> None:
    """Keep `value` for `get`, if the store is open and has room."""
    # Modules are imported as they are needed, so after an edit the code may be of both versions.
    if _shelf is not None and is_open() and _shelf.source(again=True) is not None:
        _shelf.put(_full_key(_shelf, kind, key, any_source), value)


def _full_key(shelf: Shelf, kind: str, key: str, any_source: bool) -> str:
    circumstances = (
        _FORMAT,
        None if any_source else shelf.source(),
        shelf.platform(),
        sorted(each for each in jax.config.values.items() if "cache" not in each[0]),
        jax.sharding.get_abstract_mesh(),
        sorted(each for each in os.environ.items() if each[0].startswith(_VARIABLES)),
        [setting.value for setting in SETTINGS],
    )
    return f"{kind}-{hashlib.sha256(f'{circumstances!r} {key}'.encode()).hexdigest()}"
