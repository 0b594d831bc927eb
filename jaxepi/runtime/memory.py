"""Refusing work that cannot fit in memory, before it starts."""

import logging
from collections.abc import Mapping

import jax

from jaxepi.errors import InputError
from jaxepi.numerics.accelerator import accelerator_bytes

from . import limits

_WORTH_TELLING = 2e8
"""Bytes."""


def require_room(needs: Mapping[str, float]) -> None:
    """Refuse work that exceeds the memory of this process, or that of one accelerator.

    `needs` maps each remedy to the number of floats that it would spare. The best one is named.
    A large need that can be met is logged, for the command line to show.
    """
    size = sum(needs.values()) * jax.dtypes.canonicalize_dtype(float).itemsize
    room = limits.memory()
    # Results come back to the host, so its limit holds beside an accelerator's.
    if (on_device := accelerator_bytes()) and on_device < room.amount:
        room = limits.Limit(on_device, "the accelerator")
    if size > room.amount:
        remedy = max(needs, key=needs.__getitem__)
        raise InputError(
            f"this needs about {size / 1e9:,.1f} GB of memory, and {room.source} has "
            f"{room.amount / 1e9:,.1f} GB. {remedy}"
        )
    if size > _WORTH_TELLING:
        logging.getLogger("jaxepi").info(
            f"This needs about {size / 1e9:,.1f} GB of memory, and {room.source} has"
            f" {room.amount / 1e9:,.1f} GB."
        )
