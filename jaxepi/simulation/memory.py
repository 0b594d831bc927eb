"""Refusing work that cannot fit in memory, before it starts."""

import os
from collections.abc import Mapping

import jax

from ..errors import InputError
from .devices import devices

_ASSUMED_BYTES = 2**36


def capacity() -> int:
    """The bytes that one accelerator has, or else the machine."""
    local = jax.local_devices(backend=devices()[0].platform)[0]
    if limit := (local.memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return _ASSUMED_BYTES
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_room(needs: Mapping[str, float]) -> None:
    """`needs` maps a remedy to the number of floats that it would spare. The largest is named."""
    size = sum(needs.values()) * jax.dtypes.canonicalize_dtype(float).itemsize
    room = capacity()
    if size > room:
        raise InputError(
            f"this needs about {size / 1e9:,.1f} GB of memory, and there are {room / 1e9:,.1f} GB. "
            + max(needs, key=needs.__getitem__)
        )
