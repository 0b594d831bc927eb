"""Answering a call from the store, so that a new process neither traces nor lowers it.

A call's signature leads to a record of its trace: the outline of the result, its warnings, and
the name of the executable. That name is a hash of the lowered program. So after an edit of the
package or of a scenario, everything is traced again, but only what has changed is compiled.
"""

import contextlib
import dataclasses
import hashlib
import pickle
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from jaxepi.numerics.contexts import assigned

from . import executables, store
from .executables import NativeCode
from .signatures import Outline, Signature, split
from .spelling import Unspellable, spell
from .trace_log import TraceLog

Found = TypeVar("Found")
Options = dict[str, int | bool]

_MOST_REMEMBERED = 2048
"""The most signatures kept in memory, as in JAX's own caches, since each holds a program."""


class Program(NamedTuple):
    """A compiled function of the arrays in a call."""

    compiled: Compiled
    result: Outline
    log: TraceLog

    def __call__(self, arrays: Sequence[object]) -> PyTree:
        self.log.replay()
        # As `eqx.filter_jit` does, it waits, so that an interrupt or an error comes in its place.
        return self.result.filled(jax.block_until_ready(self.compiled(*arrays)))


class Shapes(NamedTuple):
    """A result with a `jax.ShapeDtypeStruct` in place of each array."""

    result: Outline
    log: TraceLog

    def __call__(self) -> PyTree:
        # Without the store, such a function is traced at each call, and so warns at each.
        dataclasses.replace(self.log, warned=False).replay()
        return self.result.filled([])


@dataclasses.dataclass(frozen=True)
class _Gap:
    """Where an array belongs in a stored result."""


class _Record(NamedTuple):
    """What is stored of a trace. The result is a tree, since Equinox's structures do not pickle.

    The record of a call has no executable if its program is known not to be storable.
    """

    result: object
    log: TraceLog
    executable: str | None = None
    native: NativeCode | None = None

    def outline(self) -> Outline:
        leaves, structure = jax.tree.flatten(self.result)
        return Outline(structure, tuple(None if type(x) is _Gap else x for x in leaves))


def program_for(
    signature: Signature,
    arrays: Sequence[object],
    function: Callable[..., object],
    options: Callable[[], Options],
) -> Program | None:
    """The program that calls `function` as in `signature`, or `None` if it cannot be stored."""

    def find(key: str | None) -> Program | None:
        if key is None:
            return None
        record = _read("call", key, pickle.loads)
        if record is not None and record.executable is None:
            return None
        if record is not None and (compiled := _loaded(record)) is not None:
            return Program(compiled, record.outline(), record.log)
        return _new_program(key, signature, arrays, function, options())

    return _remembered(signature, find)


def shapes_for(signature: Signature, arrays: Sequence[object]) -> Shapes | None:
    """What the call in `signature` returns, or `None` if that cannot be remembered.

    A call that has no spelling is remembered in this process alone, as a trace would be.
    """

    def find(key: str | None) -> Shapes:
        record = _read("shapes", key, pickle.loads) if key else None
        if record is None:
            log = TraceLog()
            flat, outlines = _flattened(signature, signature.function)
            with log.recording():
                shapes = jax.eval_shape(flat, *arrays)
            # JAX's own shapes may also name a mesh, which belongs to the caller.
            plain = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in shapes]
            record = _Record(result=outlines[0].filled(plain), log=log)
            if key:
                _write_record("shapes", key, record)
        return Shapes(record.outline(), record.log)

    return _remembered(signature, find)


@jax.tree_util.register_static
class _Memory:
    def __init__(self) -> None:
        self.found: dict[Signature, object] = {}


_memory_for_settings = jax.jit(_Memory)
"""Gives one `_Memory` for each state of the settings and contexts that a trace can depend on, since
JAX traces it anew for each, and after `jax.clear_caches`."""


def _remembered(signature: Signature, find: Callable[[str | None], Found | None]) -> Found | None:
    """`find(key)`, once for each signature. The key is `None` for one that has no spelling."""
    found = _memory_for_settings.eval_shape().found
    try:
        return found[signature]
    except KeyError:
        pass
    except (TypeError, ValueError):
        # A part has no hash, or is an array that cannot be compared.
        return None
    try:
        key = signature.spelling()
    except Unspellable:
        key = None
    answer = find(key)
    if len(found) >= _MOST_REMEMBERED:
        found.pop(next(iter(found)), None)
    found[signature] = answer
    return answer


def _flattened(
    signature: Signature, function: Callable[..., object]
) -> tuple[Callable[..., list[object]], list[Outline]]:
    """`function` from arrays to arrays, and a list that gets the outline of its result."""
    outlines: list[Outline] = []

    def flat(*arrays: object) -> list[object]:
        arguments, keywords = signature.outline.filled(arrays)
        results, outline = split(function(*arguments, **keywords))
        outlines.append(outline)
        return results

    flat.__name__ = flat.__qualname__ = getattr(signature.function, "__name__", "function")
    return flat, outlines


def _new_program(
    key: str,
    signature: Signature,
    arrays: Sequence[object],
    function: Callable[..., object],
    options: Options,
) -> Program | None:
    log = TraceLog()
    flat, outlines = _flattened(signature, function)
    with log.recording():
        lowered = jax.jit(flat).lower(*arrays)
    text = lowered.as_text()
    native = NativeCode.named_in(text)
    if native is None:
        _write_record("call", key, _Record(result=None, log=TraceLog()))
        return None
    result = outlines[0]
    name = _executable_name(lowered, text, signature, fallback=key)
    record = _Record(result.filled([_Gap()] * len(result.leaves)), log, name, native)
    compiled = _loaded(record)
    if compiled is None:
        # An executable that came from JAX's own cache could not be turned into bytes.
        with assigned(store.compiling_afresh, True):
            compiled = lowered.compile(options)  # pyright: ignore[reportArgumentType]
        try:
            content = executables.to_bytes(compiled)
        except Exception:
            # JAX's own cache may still be able to keep it, so later processes go that way.
            record = _Record(result=None, log=TraceLog())
        else:
            _write("executable", name, content, any_source=True)
    _write_record("call", key, record)
    return Program(compiled, result, log)


def _executable_name(lowered: Lowered, text: str, signature: Signature, fallback: str) -> str:
    """A hash of all that is in an executable: its code, and how arrays go in and come out."""
    try:
        # The text leaves out unused arguments without saying which, and no public name does.
        used = sorted(lowered._lowering.compile_args["kept_var_idx"])  # pyright: ignore[reportAttributeAccessIssue]
    except (AttributeError, KeyError):
        used = fallback, store.source()
    results = [(x.shape, x.dtype, x.weak_type) for x in lowered.out_info]
    whole = f"{signature.arrays_spelling()} {used} {results} {text}"
    return hashlib.sha256(whole.encode()).hexdigest()


def _loaded(record: _Record) -> Compiled | None:
    def load(content: bytes) -> Compiled:
        assert record.native is not None
        record.native.load()
        return executables.from_bytes(content)

    return _read("executable", str(record.executable), load, any_source=True)


def _read(
    kind: str, key: str, load: Callable[[bytes], Found], *, any_source: bool = False
) -> Found | None:
    content = store.get(kind, key, any_source=any_source)
    # Whatever is wrong with an entry, the work is done again and replaces it.
    with contextlib.suppress(Exception):
        return None if content is None else load(zlib.decompress(content))
    return None


def _write(kind: str, key: str, content: bytes, *, any_source: bool = False) -> None:
    store.put(kind, key, zlib.compress(content, level=1), any_source=any_source)


def _write_record(kind: str, key: str, record: _Record) -> None:
    """Store `record`, unless another process might read its result or its remarks differently."""
    with contextlib.suppress(Unspellable, pickle.PicklingError):
        spell((record.outline(), record.log), exactly=True)
        _write(kind, key, pickle.dumps(record))
