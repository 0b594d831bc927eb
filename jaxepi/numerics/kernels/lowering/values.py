"""Single numbers in a kernel, and their types."""

import enum
import struct
from typing import Any

import numpy as np

from .order import Sweep

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int64)
POINTER = np.dtype(object)


class Unsupported(Exception):
    """A function cannot be made a kernel. The message says why, as a clause."""


class Level(enum.IntEnum):
    """How often a value changes. An instruction is placed by the highest among its operands."""

    known = 0
    invariant = 1
    """Computed once, on entry."""
    uniform = 2
    """The same for all the paths of a batch."""
    by_vector = 3
    """One number for each vector, such as its address."""
    varying = 4


class Value:
    """One number of each path.

    Attributes:
        number: what it is, if that is known.
        sweep, line: where it was computed, if it varies.
        slot: its place in the frame, once a later sweep has asked for it.
        origin: its address, if it is shared and should be read again wherever it is used.
    """

    __slots__ = ("dtype", "level", "line", "name", "number", "origin", "slot", "sweep")

    def __init__(self, name: str, dtype: np.dtype, level: Level, number: Any = None) -> None:
        self.name = name
        self.dtype = dtype
        self.level = level
        self.number = number
        self.sweep: Sweep | None = None
        self.line = 0
        self.slot: int | None = None
        self.origin: str | None = None

    @property
    def varying(self) -> bool:
        return self.level is Level.varying


def known(number: Any, dtype: np.dtype = INDEX) -> Value:
    with np.errstate(all="ignore"):
        number = np.asarray(number).astype(dtype)[()]
    if dtype.kind == "f":
        name = f"0x{struct.unpack('<Q', struct.pack('<d', number))[0]:016X}"
    elif dtype == BOOL:
        name = "true" if number else "false"
    else:
        name = str(number.astype(f"i{dtype.itemsize}"))
    return Value(name, dtype, Level.known, number)


def scalar_type(dtype: np.dtype) -> str:
    if not isinstance(dtype, np.dtype):
        raise Unsupported("it draws random numbers from a key of JAX's")
    if dtype.kind in "iu":
        return f"i{8 * dtype.itemsize}"
    if dtype.char not in "fd?O":
        raise Unsupported(f"it computes with numbers of the type {dtype}")
    return {"f": "float", "d": "double", "?": "i1", "O": "ptr"}[dtype.char]
