"""Refusing work that cannot fit in memory, before it starts."""

from collections.abc import Mapping

import jax

from jaxepi.errors import InputError
from jaxepi.numerics.accelerator import accelerator_bytes

from . import limits


def capacity() -> limits.Limit:
    """The bytes that one accelerator has, or else those that this process may use."""
    if size := accelerator_bytes():
        return limits.Limit(amount=size, source="the accelerator")
    return limits.memory()


def require_room(needs: Mapping[str, float]) -> None:
    """`needs` maps a remedy to the number of floats that it would spare. The largest is named."""
    size = sum(needs.values()) * jax.dtypes.canonicalize_dtype(float).itemsize
    room = capacity()
    if size > room.amount:
        remedy = max(needs, key=needs.__getitem__)
        raise InputError(
            f"this needs about {size / 1e9:,.1f} GB of memory, and {room.source} has "
            f"{room.amount / 1e9:,.1f} GB. {remedy}"
        )
