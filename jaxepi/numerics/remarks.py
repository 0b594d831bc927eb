"""What is found out while a function is traced, for whoever calls it.

A compiled function is traced once, and then runs without its Python code. So the functions of
`compiling.py` gather the remarks of a trace, and make them again at every call.
"""

import contextlib
from collections.abc import Hashable
from contextvars import ContextVar

from .contexts import assigned

_gathered: ContextVar[list[Hashable] | None] = ContextVar("gathered", default=None)


def remark(value: Hashable) -> None:
    """Tell `value` to the innermost `gathering`. It must be plain data, which can be stored."""
    gathered = _gathered.get()
    if gathered is not None and value not in gathered:
        gathered.append(value)


def gathering() -> contextlib.AbstractContextManager[list[Hashable]]:
    """Collect the distinct remarks that are made inside. An outer `gathering` does not get them."""
    return assigned(_gathered, [])
