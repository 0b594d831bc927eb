"""A function of LLVM IR, written one instruction at a time.

On a CPU, a kernel steps a *batch* of several vectors of paths. Most of its branches and loops are
the same for all of them, so it goes through those once. Between two of them lies a *sweep*: first
the instructions that all the paths share, and then a loop that applies the others to each vector
in turn. What a vector keeps from one sweep to the next lies in its own *frame* of memory.

A branch or loop that differs by path is *nested* in one sweep, and runs under a mask.

On a GPU a thread has one path. Nothing varies there, so there are no sweeps, frames or masks.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from .order import Instruction, Line, Sweep
from .values import BOOL, INDEX, POINTER, Level, Unsupported, Value, known, scalar_type

_FETCHES = "load", "insertelement", "shufflevector"
_LINE = 64
"""The bytes in a cache line, on which each vector in a frame begins."""


class Code:
    """The body of a function that takes `count` paths, of which a batch begins at `%first`.

    Args:
        lanes: the paths in a vector. With one, it is written for a thread.
        most: how many instructions it may have.

    Attributes:
        mask: within a nested branch or loop, the paths that take it.
        frame_bytes: the size of a vector's frame so far.
        stacked_bytes: the part of that in large tables, which a step passes through only once.
        size: the number of instructions so far.
        work: by level, how many of them run, as far as the lengths of the loops are known.
    """

    def __init__(self, lanes: int, most: int) -> None:
        self.lanes = lanes
        self.variables: list[str] = []
        self.entry: list[Line] = []
        self.definitions: dict[str, None] = {}
        self.mask: Value | None = None
        self.frame_bytes = 0
        self.stacked_bytes = 0
        self.work = dict.fromkeys(Level, 0)
        self.size = 0
        self._most = most
        self._turns = 1
        self._names = itertools.count()
        self._sweep = Sweep(self.fresh())
        self._body: list[Sweep | str] = []
        self._nested: list[Line] | None = None
        # An instruction is reused only where the first is sure to have run.
        self._invariants: dict[str, Value] = {}
        self._scopes: list[dict[str, Value]] = [{}]
        self._in_sweep: dict[str, Value] = {}
        self._branched_at_entry = False

    def fresh(self) -> str:
        return f"v{next(self._names)}"

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return f"<{self.lanes} x {scalar_type(dtype)}>" if varying else scalar_type(dtype)

    def text(self) -> list[str]:
        parts = [*self._body, self._sweep]
        return [line for p in parts for line in ([p] if isinstance(p, str) else p.text(self.lanes))]

    # Instructions.

    def compute(
        self, text: str, dtype: np.dtype, level: Level, *, reads: Hashable = None, pure: bool = True
    ) -> Value:
        """The result of an instruction. One that is `pure` always gives the same.

        `reads` stands for the memory that it loads from, unless nothing ever writes there.
        """
        level = max(level, Level.invariant)
        if pure:
            for scope in (self._invariants, self._in_sweep, *self._scopes):
                if text in scope:
                    return scope[text]
        at_entry = self._nested is self.entry
        value = Value(f"%{self.fresh()}", dtype, Level.invariant if at_entry else level)
        vector = level is Level.varying and dtype != BOOL
        instruction = Instruction(
            text=f"{value.name} = {text}",
            name=value.name,
            registers=max(dtype.itemsize // 4, 1) if vector else 0,
            reads=reads,
            free=text.startswith(_FETCHES) or (self.lanes > 1 and level < Level.varying),
        )
        stream = self._add(instruction, level)
        value.sweep = self._sweep
        value.line = len(stream) - 1
        if pure:
            self._scope_of(level)[text] = value
        return value

    def store(self, text: str, level: Level, memory: Hashable) -> None:
        self._add(Instruction(text, writes=memory), level)

    def _add(self, instruction: Instruction, level: Level) -> list[Line]:
        """Add an instruction where its level belongs, and return that list."""
        self.size += 1
        if self.size > self._most:
            raise Unsupported(f"it is too large, with over {self._most:,} operations on numbers")
        self.work[level] += self._turns
        if self._nested is not None and (level > Level.invariant or self._nested is self.entry):
            stream = self._nested
        elif level <= Level.invariant:
            stream = self.entry
        else:
            stream = self._sweep.shared if level is Level.uniform else self._sweep.each
        stream.append(instruction)
        return stream

    def _scope_of(self, level: Level) -> dict[str, Value]:
        if level <= Level.invariant and not self._branched_at_entry:
            return self._invariants
        if level >= Level.by_vector and self._nested is None:
            return self._in_sweep
        return self._scopes[-1]

    def operands(self, *values: Value) -> tuple[list[str], Level]:
        """Their names here, as vectors if any of them varies, and the level of their result."""
        level = max(value.level for value in values)
        if level is Level.varying:
            return [self.vector(value) for value in values], level
        if self.lanes == 1 and level > Level.invariant:
            return [self._read_again(value, level) for value in values], level
        return [value.name for value in values], level

    def _read_again(self, value: Value, level: Level) -> str:
        """The name of a shared `value`, which is read from its table where it is used.

        LLVM would otherwise keep a copy of it for each vector or thread, and crowd the cache.
        """
        if value.origin is None:
            return value.name
        load = f"load volatile {scalar_type(value.dtype)}, ptr {value.origin}"
        return self.compute(load, value.dtype, level).name

    def vector(self, value: Value) -> str:
        """The name of `value` as a vector in this sweep."""
        kind = self.type(value.dtype, True)
        if value.level is Level.known:
            return f"splat ({scalar_type(value.dtype)} {value.name})"
        if not value.varying:
            name = self._read_again(value, Level.by_vector)
            put = f"insertelement {kind} poison, {scalar_type(value.dtype)} {name}, i32 0"
            one = self.compute(put, value.dtype, Level.varying).name
            copy = (
                f"shufflevector {kind} {one}, {kind} poison, <{self.lanes} x i32> zeroinitializer"
            )
            return self.compute(copy, value.dtype, Level.varying).name
        if value.sweep is self._sweep:
            return value.name
        if value.slot is None:
            self._keep(value)
        place = self.in_frame(value.slot or 0).name
        load = f"load {kind}, ptr {place}, align 8"
        return self.compute(load, value.dtype, Level.varying, reads=f"slot {value.slot}").name

    def _keep(self, value: Value) -> None:
        """Have the sweep that computed `value` leave it in the frame."""
        assert value.sweep is not None
        value.slot = self.allot(self.lanes * value.dtype.itemsize)
        own = f"%{self.fresh()}"
        instruction = value.sweep.each[value.line]
        assert isinstance(instruction, Instruction)
        text = (
            f"{instruction.text}\n{own}.offset = mul i64 %{value.sweep.name}, FRAME"
            f"\n{own}.frame = getelementptr i8, ptr %frames, i64 {own}.offset"
            f"\n{own} = getelementptr i8, ptr {own}.frame, i64 {value.slot}"
            f"\nstore {self.type(value.dtype, True)} {value.name}, ptr {own}, align 8"
        )
        value.sweep.each[value.line] = instruction._replace(text=text)

    # The vector that a sweep is at.

    def allot(self, size: int) -> int:
        """The place of `size` new bytes in the frame."""
        place = self.frame_bytes
        self.frame_bytes += -(-size // _LINE) * _LINE
        return place

    def in_frame(self, place: int) -> Value:
        offset = self.compute(f"mul i64 %{self._sweep.name}, FRAME", INDEX, Level.by_vector).name
        frame = self.compute(
            f"getelementptr i8, ptr %frames, i64 {offset}", POINTER, Level.by_vector
        )
        text = f"getelementptr i8, ptr {frame.name}, i64 {place}"
        return self.compute(text, POINTER, Level.by_vector)

    def first_path(self) -> Value:
        if self.lanes == 1:
            return Value("%first", INDEX, Level.uniform)
        offset = self.compute(f"mul i64 %{self._sweep.name}, {self.lanes}", INDEX, Level.by_vector)
        return self.compute(f"add i64 %first, {offset.name}", INDEX, Level.by_vector)

    def lane_numbers(self) -> str:
        return "<" + ", ".join(f"i64 {lane}" for lane in range(self.lanes)) + ">"

    def present(self) -> Value:
        """Which lanes hold a path. Only the last vector of all can have others."""
        left = self.compute(f"sub i64 %count, {self.first_path().name}", INDEX, Level.by_vector)
        test = f"icmp slt {self.type(INDEX, True)} {self.lane_numbers()}, {self.vector(left)}"
        return self.compute(test, BOOL, Level.varying)

    # Control flow.

    @property
    def is_nested(self) -> bool:
        return self._nested is not None

    @contextlib.contextmanager
    def nested(self, level: Level) -> Iterator[None]:
        """Keep all the control flow inside among the instructions of this level."""
        before = self._nested
        if level is Level.invariant:
            self._nested = self.entry
        elif before is None:
            self._nested = self._sweep.shared if level is Level.uniform else self._sweep.each
        with self._scope(branched=False):
            yield
        self._nested = before

    @contextlib.contextmanager
    def _scope(self, branched: bool = True) -> Iterator[None]:
        before = self._branched_at_entry
        self._branched_at_entry |= branched and self._nested is self.entry
        self._scopes.append({})
        yield
        self._scopes.pop()
        self._branched_at_entry = before

    def _control(self, text: str) -> None:
        if self._nested is not None:
            self._nested.append(text)
            return
        self._body += [self._sweep, text]
        self._sweep = Sweep(self.fresh())
        self._in_sweep = {}

    def barrier(self) -> None:
        """Have every vector do all that has been written, before anything more is done."""
        self._control("")

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        own = self.fresh()
        self._control(f"br i1 {condition.name}, label %{own}.yes, label %{own}.end\n{own}.yes:")
        with self._scope():
            yield
        self._control(f"br label %{own}.end\n{own}.end:")

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[Value], None]]:
        """Repeats what is inside. That must call the function yielded with whether to go on."""
        own = self.fresh()

        def go_on_if(condition: Value) -> None:
            self._control(f"br i1 {condition.name}, label %{own}.go, label %{own}.end\n{own}.go:")

        self._control(f"br label %{own}.loop\n{own}.loop:")
        with self._scope():
            yield go_on_if
        self._control(f"br label %{own}.loop\n{own}.end:")

    @contextlib.contextmanager
    def counting(self, count: int) -> Iterator[Value]:
        """Repeats what is inside for each index below `count`."""
        counter = Variable(self, INDEX, varying=False)
        counter.set(known(0))
        with self.loop() as go_on_if:
            index = counter.get()
            go_on_if(self.compute(f"icmp slt i64 {index.name}, {count}", BOOL, index.level))
            before = self._turns
            self._turns *= count
            yield index
            self._turns = before
            counter.set(self.compute(f"add i64 {index.name}, 1", INDEX, index.level))


class Variable:
    """A number that a loop carries, or that the branches of a condition set."""

    def __init__(self, code: Code, dtype: np.dtype, varying: bool) -> None:
        self._code = code
        self._dtype = dtype
        self._type = code.type(dtype, varying)
        self._level = Level.varying if varying else Level.uniform
        self._slot = None
        self._name = f"%{code.fresh()}"
        if varying and not code.is_nested:
            self._slot = code.allot(code.lanes * dtype.itemsize)
        else:
            # LLVM keeps these in registers.
            code.variables.append(f"{self._name} = alloca {self._type}")

    def get(self) -> Value:
        if self._slot is None:
            load = f"load {self._type}, ptr {self._name}"
            return self._code.compute(load, self._dtype, self._level, reads=self._name, pure=False)
        # It is read by each sweep that uses it.
        value = Value("", self._dtype, Level.varying)
        value.slot = self._slot
        return value

    def setter(self, value: Value) -> Callable[[], object]:
        """Reads `value` now, and sets this to it when called, so that variables can be swapped."""
        code = self._code
        if self._slot is not None and value.sweep is None and value.slot == self._slot:
            return lambda: None
        name = code.vector(value) if self._level is Level.varying else value.name
        place = self._name if self._slot is None else f"{code.in_frame(self._slot).name}, align 8"
        memory = self._name if self._slot is None else f"slot {self._slot}"
        return lambda: code.store(f"store {self._type} {name}, ptr {place}", self._level, memory)

    def set(self, value: Value) -> None:
        self.setter(value)()
