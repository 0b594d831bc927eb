"""One path's trace as a function of LLVM IR that runs it for many, and the buffers of a call.

The work is shared among *workers*. Each takes one batch of paths after another, and has its own
scratch memory and its own part of each sum. A CPU has one worker, and a GPU one in each thread.
Under `vmap` there are several *members*, each with its own arguments and workers.

The code is the same for any number of paths, members and workers. Those are in a last argument.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.interpreters import partial_eval

from jaxepi.numerics.tracing.jaxprs import Trace, aval

from . import scalars
from .arrays import Array, Memory, Table, assign, constants, copy, moved, position
from .code import Code
from .interpreter import Hoisted, Interpreter, Recipe
from .order import as_written
from .values import INDEX, POINTER, Level, Value, known, scalar_type

_VECTORS = 16
"""In a batch, if they fit in the caches. More would only help with much shared work."""
_MOST_VECTORS = 256
_CACHED_BYTES = 2**14
"""The frames of a batch should fit in a core's fastest cache, which two threads may share."""
_STACKED_BYTES = 2**20
"""What their loops stack should fit in the next."""
_MOST_BYTES = 2**26
_SHARED_WORK = 0.02
"""A batch grows beyond those caches, until what its vectors share is this part of its work."""


class Buffers(NamedTuple):
    """What a call needs beside its arguments.

    Attributes:
        sizes: the last argument. It has 64-bit integers, in halves, since JAX may have no others.
        results: the last of them is the scratch memory.
        workers: those of all members together.
    """

    sizes: np.ndarray
    results: list[jax.ShapeDtypeStruct]
    workers: int


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """Defines `@work(buffers…, number)`, which does the share of one worker.

    Attributes:
        lanes: the paths in a vector.
        arguments, recipes: what it must be given, and how that follows from the trace's inputs.
        outputs: the trace's. Those that are empty have no buffer.
        summed: which of them are added up over the paths.
        scratch_bytes: for one worker.
        operations: how many it has.
        largest_product: the most terms in any product of matrices that its steps take.
    """

    text: str
    lanes: int
    arguments: list[Hoisted]
    recipes: list[Recipe]
    outputs: list[jax.ShapeDtypeStruct]
    summed: tuple[bool, ...]
    scratch_bytes: int
    operations: int
    largest_product: int

    @property
    def pointers(self) -> int:
        return len(self.arguments) + sum(each.size > 0 for each in self.outputs) + 2

    @property
    def worker_bytes(self) -> int:
        sums = [each for each, summed in zip(self.outputs, self.summed, strict=True) if summed]
        return self.scratch_bytes + self.lanes * sum(map(_bytes, sums))

    def buffers(self, strides: Sequence[int], paths: int, members: int, workers: int) -> Buffers:
        """`strides` are the bytes from one member's part of each argument to the next."""
        results = [
            jax.ShapeDtypeStruct(
                (members, *each.shape, workers * self.lanes if summed else paths), each.dtype
            )
            for each, summed in zip(self.outputs, self.summed, strict=True)
            if each.size
        ]
        strides = [*strides, *(_bytes(each) // members for each in results)]
        # Vectors take their members in turn, and so use the same scratch memory for all.
        each_member = workers * self.scratch_bytes
        strides.append(each_member if self.lanes == 1 else 0)
        scratch = each_member + (members - 1) * strides[-1]
        results.append(jax.ShapeDtypeStruct((max(scratch, 1),), np.uint8))
        sizes = np.array([members * workers, workers, paths, *strides], INDEX)
        return Buffers(sizes.view(np.int32), results, members * workers)


def _bytes(array: jax.ShapeDtypeStruct) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def build(
    trace: Trace, mapped: Sequence[bool], summed: Sequence[bool], lanes: int, most: int
) -> Kernel:
    """The kernel of `trace`, or else `Unsupported`.

    Args:
        mapped: which of its inputs have the paths on a further, last axis.
        summed: which of its results are added up over the paths. The others get such an axis.
        most: how many operations it may have.
    """
    jaxpr = partial_eval.dce_jaxpr(trace.jaxpr, True, instantiate=True)[0]
    code = Code(lanes, most)
    interpreter = Interpreter(code, trace)
    inputs: list[Hoisted | Array] = []
    for place, (var, own) in enumerate(zip(jaxpr.invars, mapped, strict=True)):
        given = Hoisted(aval(var), place)
        if not given.kind.size:
            given.inside = constants(np.zeros(given.kind.shape, given.kind.dtype))
        elif not own:
            given.inside = interpreter.table(given)
        inputs.append(
            _by_path(code, interpreter.argument(given), given.kind)
            if own and given.kind.size
            else given
        )
    results = interpreter.evaluate(Trace(jaxpr, trace.constants), inputs)
    outputs = [jax.ShapeDtypeStruct(aval(var).shape, aval(var).dtype) for var in jaxpr.outvars]
    filled = [each for each in zip(results, outputs, summed, strict=True) if each[1].size]
    for place, (result, kind, is_sum) in enumerate(filled):
        pointer = Value(f"%result{place}", POINTER, Level.invariant)
        if is_sum:
            _add_up(code, pointer, kind, interpreter.array(result))
        else:
            copy(code, _by_path(code, pointer, kind, fixed=False), interpreter.array(result))
    vectors = _vectors(code)
    names = [f"argument{place}" for place in range(len(interpreter.arguments))]
    shared_bytes = (
        -(-interpreter.scratch.size // 64) * 64 if lanes > 1 else interpreter.scratch.size
    )
    return Kernel(
        text=_function(
            code, names, [f"result{place}" for place in range(len(filled))], vectors, shared_bytes
        ),
        lanes=lanes,
        arguments=interpreter.arguments,
        recipes=interpreter.recipes,
        outputs=outputs,
        summed=tuple(summed),
        scratch_bytes=shared_bytes + vectors * code.frame_bytes,
        operations=code.size,
        largest_product=interpreter.largest_product,
    )


def _own_level(code: Code) -> Level:
    return Level.varying if code.lanes > 1 else Level.uniform


def _by_path(code: Code, pointer: Value, kind: jax.ShapeDtypeStruct, fixed: bool = True) -> Table:
    scalar_type(kind.dtype)
    memory = Memory(
        start=lambda: moved(code, pointer, kind.dtype, code.first_path()),
        dtype=kind.dtype,
        spacing=Value("%count", INDEX, Level.invariant),
        level=_own_level(code),
        fixed=fixed,
        ragged=code.lanes > 1,
    )
    return Table.of(memory, kind.shape)


def _add_up(code: Code, pointer: Value, kind: jax.ShapeDtypeStruct, values: Array) -> None:
    """Each lane of each worker has its own sum. The caller adds those up."""
    worker, workers = position(code)
    start = moved(code, pointer, kind.dtype, worker)
    spacing = scalars.multiply(code, workers, known(code.lanes))
    sums = Table.of(Memory(lambda: start, kind.dtype, spacing, _own_level(code)), kind.shape)
    zero = constants(np.zeros((), kind.dtype))
    with code.nested(Level.invariant):
        copy(code, sums, zero)

    def added(code: Code, total: Value, value: Value) -> Value:
        if code.lanes > 1:
            value = scalars.select(code, code.present(), value, zero.item())
        return scalars.add(code, total, value)

    assign(code, sums, added, sums, values)


def _vectors(code: Code) -> int:
    """How many a batch has."""
    if code.lanes == 1:
        return 1
    cached = min(
        _CACHED_BYTES // max(code.frame_bytes - code.stacked_bytes, 1),
        _STACKED_BYTES // max(code.stacked_bytes, 1),
        _VECTORS,
    )
    sharing = code.work[Level.uniform] / (_SHARED_WORK * max(code.work[Level.varying], 1))
    room = _MOST_BYTES // max(code.frame_bytes, 1)
    return max(min(max(cached, math.ceil(sharing)), room, _MOST_VECTORS), 1)


def _function(
    code: Code, arguments: list[str], results: list[str], vectors: int, shared_bytes: int
) -> str:
    pointers = [*arguments, *results, "scratch"]
    parameters = [f"ptr %{name}.all" for name in (*arguments, "sizes", *results, "scratch")]
    batch = vectors * code.lanes

    def size(name: str, place: int) -> str:
        return (
            f"%{name}.at = getelementptr i64, ptr %sizes.all, i64 {place}\n"
            f"%{name} = load i64, ptr %{name}.at, align 4"
        )

    def of_member(name: str, place: int) -> str:
        return (
            f"{size(f'{name}.stride', place)}\n"
            f"%{name}.offset = mul i64 %member, %{name}.stride\n"
            f"%{name} = getelementptr i8, ptr %{name}.all, i64 %{name}.offset"
        )

    lines = [
        *code.definitions,
        f"define internal void @work({', '.join(parameters)}, i64 %number) alwaysinline {{",
        *code.variables,
        size("workers", 1),
        size("count", 2),
        "%member = udiv i64 %number, %workers",
        "%worker = urem i64 %number, %workers",
        *(of_member(name, place) for place, name in enumerate(pointers, start=3)),
        f"%frames = getelementptr i8, ptr %scratch, i64 {shared_bytes}",
        *as_written(code.entry),
        f"%start = mul i64 %worker, {batch}",
        f"%stride = mul i64 %workers, {batch}",
        "br label %before\nbefore:\nbr label %batches\nbatches:",
        "%first = phi i64 [%start, %before], [%following, %after]",
        "%more = icmp slt i64 %first, %count",
        "br i1 %more, label %batch, label %done\nbatch:",
        "%left = sub i64 %count, %first",
        f"%rounded = add i64 %left, {code.lanes - 1}",
        f"%needed = udiv i64 %rounded, {code.lanes}",
        f"%few = icmp slt i64 %needed, {vectors}",
        f"%vectors = select i1 %few, i64 %needed, i64 {vectors}",
        *code.text(),
        "br label %after\nafter:",
        "%following = add i64 %first, %stride",
        "br label %batches\ndone:\nret void\n}",
    ]
    return "\n".join(lines).replace("FRAME", str(code.frame_bytes))
