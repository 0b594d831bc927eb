"""The record of the kinds of GPU on which `jaxepi doctor` has found the kernels sound.

It lies in the cache folder. A finding holds only for the versions that it was made with, since
kernels are launched through a part of XLA that any version may change.
"""

import contextlib
import importlib.metadata
import json
import uuid
from pathlib import Path

from jaxepi.version import VERSION

from .cache import cache_folder

_FORMAT = 1
_LIBRARIES = ("jaxlib", "llvmlite")


def _file() -> Path:
    return cache_folder() / "trusted-cards.json"


def _heading() -> dict[str, object]:
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"format": _FORMAT, "jaxepi": VERSION, **versions}


def trusted() -> tuple[str, ...]:
    """The kinds of card on record: none if it is missing, damaged or from other versions."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, ImportError):
        stored = json.loads(_file().read_text(encoding="utf-8"))
        if stored["for"] == _heading():
            return tuple(map(str, stored["cards"]))
    return ()


def record(kind: str, sound: bool) -> bool:
    """Note the finding for one kind of card, and return whether that could be done."""
    cards = {*trusted(), kind} if sound else set(trusted()) - {kind}
    content = json.dumps({"for": _heading(), "cards": sorted(cards)})
    partial = _file().with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(content, encoding="utf-8")
        partial.replace(_file())
    except OSError:
        return False
    return True
