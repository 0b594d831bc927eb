"""The two forms of an array within a kernel.

A small one is a NumPy array of `Value`s, so slicing, broadcasting and transposing it cost nothing.
A `Table` lies in memory. It serves for a kernel's arguments and results, for what a loop stacks,
and wherever an index is not known beforehand.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from . import scalars
from .code import Code
from .values import BOOL, INDEX, POINTER, Level, Unsupported, Value, known, scalar_type

Shape = tuple[int, ...]
SMALL = 256
"""An array with more entries stays in memory, and a loop works on it."""
SHARED_SMALL = 16
"""The same for what a loop carries, if it is shared or is written at computed indices."""
_UNROLLED = 16
"""Up to so many entries of a table are copied without a loop."""
_LARGEST = 4096
"""No array with more entries is ever written out number by number."""
_BYTE = np.dtype(np.uint8)


@dataclasses.dataclass(frozen=True, eq=False)
class Memory:
    """Entries of one type, each of which is a number or a vector of them.

    Attributes:
        start: gives the address of the first, for the paths at hand.
        spacing: from one entry to the next, in numbers.
        level: of what is read from it. It holds vectors if that is `varying`.
        fixed: the kernel never writes to it.
        ragged: it ends at the last path, so only the lanes that hold one may touch it.
    """

    start: Callable[[], Value]
    dtype: np.dtype
    spacing: Value
    level: Level
    fixed: bool = False
    ragged: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A view of some memory. Whoever sets an `offset` keeps the whole view within that memory."""

    memory: Memory
    shape: Shape
    strides: Shape
    offset: Value

    @classmethod
    def of(cls, memory: Memory, shape: Shape) -> "Table":
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(memory, shape, strides, known(0))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def window(self, code: Code, starts: Sequence[Value], shape: Shape) -> "Table":
        offset = self.offset
        for start, stride in zip(starts, self.strides, strict=False):
            if stride:
                offset = scalars.add(code, offset, scalars.multiply(code, start, known(stride)))
        return dataclasses.replace(self, shape=shape, offset=offset)

    def row(self, code: Code, *indices: Value) -> "Table":
        """`self[indices]`."""
        rest = slice(len(indices), None)
        moved = self.window(code, indices, self.shape[rest])
        return dataclasses.replace(moved, strides=self.strides[rest])

    def places(self) -> np.ndarray:
        """How far each entry lies beyond `offset`."""
        axes = np.indices(self.shape, sparse=True)
        steps = (index * stride for index, stride in zip(axes, self.strides, strict=True))
        return sum(steps, np.zeros(self.shape, int))


Array: TypeAlias = np.ndarray | Table


@dataclasses.dataclass(frozen=True, eq=False)
class Changed:
    """A large array with changes that have not been made yet.

    A loop that only carries it on can make them in place. Anything else needs a copy first.

    Attributes:
        change: makes them, in a table that holds what `before` does.
        sparse: they only add to entries, of an array of zeros.
    """

    before: Array
    dtype: np.dtype
    varying: bool
    change: Callable[[Table], None]
    sparse: bool = False

    def added_to(self, other: "Array | Changed") -> "Changed":
        """The sum of `other` and this `sparse` array, as further changes to `other`."""
        if not isinstance(other, Changed):
            return Changed(other, self.dtype, self.varying or is_varying(other), self.change)

        def both(table: Table) -> None:
            other.change(table)
            self.change(table)

        return Changed(other.before, self.dtype, self.varying or other.varying, both)

    def made(self, code: Code, scratch: "Scratch") -> Table:
        table = scratch.table(self.before.shape, self.dtype, self.varying)
        copy(code, table, self.before)
        self.change(table)
        return table


def array_of(values: Sequence[Value], shape: Shape) -> np.ndarray:
    array = np.empty(len(values), object)
    array[:] = values
    return array.reshape(shape)


def constants(numbers: np.ndarray) -> np.ndarray:
    scalar_type(numbers.dtype)
    require_small(numbers.shape)
    return array_of([known(each, numbers.dtype) for each in numbers.flat], numbers.shape)


def require_small(shape: Shape) -> None:
    if math.prod(shape) > _LARGEST:
        raise Unsupported(f"it is too large, with an array of the shape {shape} in a step")


def is_varying(array: Array) -> bool:
    if isinstance(array, Table):
        return array.memory.level is Level.varying or array.offset.varying
    return any(value.varying for value in array.flat)


def numbers(code: Code, array: Array) -> np.ndarray:
    """`array` as single values."""
    if not isinstance(array, Table):
        return array
    require_small(array.shape)
    return array_of([_load(code, array, place) for place in array.places().flat], array.shape)


def each(code: Code, function: Callable[..., Value], *arrays: Array) -> np.ndarray:
    """`function(code, *entries)` for each entry of the arrays, which are broadcast."""
    together = np.broadcast_arrays(*(numbers(code, array) for array in arrays))
    require_small(together[0].shape)
    entries = zip(*(array.flat for array in together), strict=True)
    return array_of([function(code, *values) for values in entries], together[0].shape)


def _stored_type(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype


def moved(code: Code, pointer: Value, dtype: np.dtype, by: Value) -> Value:
    """The address `by` numbers further on."""
    if by.number == 0:
        return pointer
    text = f"getelementptr {scalar_type(_stored_type(dtype))}, ptr {pointer.name}, i64 {by.name}"
    return code.compute(text, POINTER, max(pointer.level, by.level))


def _address(code: Code, memory: Memory, offset: Value, place: int) -> Value:
    pointer = memory.start()
    for entries in (offset, known(place)):
        if entries.number != 0:
            by = scalars.multiply(code, entries, memory.spacing)
            pointer = moved(code, pointer, memory.dtype, by)
    return pointer


def _load(code: Code, table: Table, place: int) -> Value:
    memory = table.memory
    dtype = _stored_type(memory.dtype)
    if table.offset.varying:
        value = _gather(code, table, place)
    else:
        pointer = _address(code, memory, table.offset, place)
        level = max(memory.level, pointer.level)
        kind = code.type(dtype, level is Level.varying)
        text = f"load {kind}, ptr {pointer.name}, align {dtype.itemsize}"
        if memory.fixed:
            # LLVM may then read it again where it is used, rather than hold it in a register.
            text += ", !invariant.load !{}"
        if memory.ragged:
            text = _masked_read(code, "load", dtype, "ptr", pointer.name)
        value = code.compute(
            f"{text} ; {dtype}",
            dtype,
            level,
            reads=None if memory.fixed else memory,
            pure=memory.fixed,
        )
        if memory.fixed and not value.varying and table.size > _UNROLLED:
            value.origin = pointer.name
    return scalars.convert(code, value, memory.dtype)


def _gather(code: Code, table: Table, place: int) -> Value:
    """An entry that differs by path."""
    memory = table.memory
    dtype = _stored_type(memory.dtype)
    indices = code.type(INDEX, True)
    offsets = code.vector(scalars.multiply(code, table.offset, memory.spacing))
    if memory.level is Level.varying:
        own = f"add {indices} {offsets}, {code.lane_numbers()}"
        offsets = code.compute(own, INDEX, Level.varying).name
    first = _address(code, memory, known(0), place).name
    text = f"getelementptr {scalar_type(dtype)}, ptr {first}, {indices} {offsets}"
    pointers = code.compute(text, POINTER, Level.varying).name
    text = _masked_read(code, "gather", dtype, code.type(POINTER, True), pointers)
    return code.compute(
        f"{text} ; {dtype}",
        dtype,
        Level.varying,
        reads=None if memory.fixed else memory,
        pure=memory.fixed,
    )


def _masked_read(code: Code, name: str, dtype: np.dtype, pointer_type: str, pointer: str) -> str:
    kind = code.type(dtype, True)
    mask = code.type(BOOL, True)
    space = "p0" if pointer_type == "ptr" else f"v{code.lanes}p0"
    function = f"@llvm.masked.{name}.{scalars.mangled(code, dtype, True)}.{space}"
    code.definitions[f"declare {kind} {function}({pointer_type}, i32, {mask}, {kind})"] = None
    arguments = f"{pointer_type} {pointer}, i32 {dtype.itemsize}, {mask} {code.present().name}"
    return f"call {kind} {function}({arguments}, {kind} zeroinitializer)"


def _store(code: Code, table: Table, place: int, value: Value) -> None:
    memory = table.memory
    value = scalars.convert(code, value, _stored_type(memory.dtype))
    varying = memory.level is Level.varying
    assert varying or not value.varying
    kind = code.type(value.dtype, varying)
    name = code.vector(value) if varying else value.name
    pointer = _address(code, memory, table.offset, place).name
    text = f"store {kind} {name}, ptr {pointer}, align {value.dtype.itemsize}"
    if memory.ragged:
        mask = code.type(BOOL, True)
        function = f"@llvm.masked.store.{scalars.mangled(code, value.dtype, True)}.p0"
        code.definitions[f"declare void {function}({kind}, ptr, i32, {mask})"] = None
        where = f"ptr {pointer}, i32 {value.dtype.itemsize}, {mask} {code.present().name}"
        text = f"call void {function}({kind} {name}, {where})"
    code.store(text, memory.level, memory)


def assign(code: Code, target: Table, function: Callable[..., Value], *sources: Array) -> None:
    """Set each entry of `target` to `function(code, *entries)`, in a loop if there are many.

    Each source has the shape of the target, or else is a single number.
    """
    looped = any(isinstance(source, np.ndarray) and source.size > 1 for source in sources)
    if target.size <= _UNROLLED or looped:
        values = np.broadcast_to(each(code, function, *sources), target.shape)
        for place, value in zip(target.places().flat, values.flat, strict=True):
            _store(code, target, place, value)
        return
    with _each_row(code, target) as index:
        rows = [
            source.row(code, index) if isinstance(source, Table) and source.shape else source
            for source in sources
        ]
        rows = [row.reshape(()) if isinstance(row, np.ndarray) else row for row in rows]
        assign(code, target.row(code, index), function, *rows)


@contextlib.contextmanager
def _each_row(code: Code, table: Table) -> Iterator[Value]:
    level = max(table.memory.level, Level.uniform)
    with code.nested(level), code.counting(table.shape[0]) as index:
        yield index


def copy(code: Code, target: Table, source: Array) -> None:
    assign(code, target, lambda _, value: value, source)


class Scratch:
    """Memory that lasts for one batch of paths.

    Attributes:
        size: the bytes that a worker needs for what does not vary. The rest lies in the frames.
    """

    def __init__(self, code: Code) -> None:
        self._code = code
        self.size = 0

    def table(self, shape: Shape, dtype: np.dtype, varying: bool) -> Table:
        code = self._code
        size = math.prod(shape) * dtype.itemsize
        if varying:
            place = code.allot(size * code.lanes)
            code.stacked_bytes += size * code.lanes if math.prod(shape) > SMALL else 0
            memory = Memory(lambda: code.in_frame(place), dtype, known(code.lanes), Level.varying)
            return Table.of(memory, shape)
        # The workers' entries lie side by side, so that neighbouring threads share their reads.
        worker, workers = position(code)
        before = scalars.multiply(code, known(self.size), workers)
        self.size += -(-size // INDEX.itemsize) * INDEX.itemsize
        start = moved(code, Value("%scratch", POINTER, Level.invariant), _BYTE, before)
        start = moved(code, start, dtype, worker)
        return Table.of(Memory(lambda: start, dtype, workers, Level.uniform), shape)

    def holding(self, array: Array, dtype: np.dtype) -> Table:
        """`array` in memory."""
        if isinstance(array, Table):
            return array
        if array.size and all(value is array.flat[0] for value in array.flat):
            one = self.table((), dtype, is_varying(array))
            copy(self._code, one, array.flat[:1].reshape(()))
            return dataclasses.replace(one, shape=array.shape, strides=(0,) * array.ndim)
        if all(value.level is Level.known for value in array.flat):
            return self._constant(array, dtype)
        table = self.table(array.shape, dtype, is_varying(array))
        copy(self._code, table, array)
        return table

    def _constant(self, array: np.ndarray, dtype: np.dtype) -> Table:
        code = self._code
        stored = _stored_type(dtype)
        kind = scalar_type(stored)
        entries = ", ".join(f"{kind} {known(each.number, stored).name}" for each in array.flat)
        name = Value(f"@{code.fresh()}", POINTER, Level.invariant)
        code.definitions[f"{name.name} = private constant [{array.size} x {kind}] [{entries}]"] = (
            None
        )
        memory = Memory(lambda: name, dtype, known(1), Level.invariant, fixed=True)
        return Table.of(memory, array.shape)


def position(code: Code) -> tuple[Value, Value]:
    """The number of this worker, and how many there are. Vectors have only one."""
    if code.lanes > 1:
        return known(0), known(1)
    return Value("%worker", INDEX, Level.invariant), Value("%workers", INDEX, Level.invariant)
