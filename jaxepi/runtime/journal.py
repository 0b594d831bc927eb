"""Checkpoints as a record of finished computations.

A fit or a sweep is a deterministic function of its inputs, so resuming one is replaying it with
the expensive calls answered from the record. No optimiser or sampler needs a saved state.
"""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Callable, Hashable, MutableMapping
from typing import NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import note
from jaxepi.numerics.arrays import Tree, as_array
from jaxepi.numerics.programs.compiling import shapes_of

from .user_code import code_digest

Record = list[np.ndarray]
Store = MutableMapping[str, list[np.ndarray]]
"""Where finished work is recorded, so that a call can resume: a dict, or a `shelve` file."""

_MARK = "2:"
"""Begins every key. Raise it when the same inputs come to mean another result."""
_DIGITS = 32
"""The hexadecimal digits kept of a hash: too many for two calls ever to share them."""
_DONE_AGAIN = "The checkpoint is from an earlier version of jaxepi, so its work is done again."


@dataclasses.dataclass(frozen=True)
class Call:
    """A computation that has no record yet.

    Attributes:
        key: what its record is stored under.
        kind: equal for calls of one job whose inputs have the same shapes.
        compute: computes the record, however late and however often it is called.
    """

    key: str
    kind: Hashable
    compute: Callable[[], Record]


@runtime_checkable
class Answering(Protocol):
    """A store that may know an answer under another key, and so records calls by itself."""

    def answer(self, call: Call) -> Record: ...


class Partition(NamedTuple):
    """How an ensemble is cut into records. A store that has a `partition` asks for that one.

    Attributes:
        even: the blocks share the paths evenly, and none lies beyond the last path.
        with_clipping: a record says how many individuals clipping has added.
    """

    even: bool = False
    with_clipping: bool = True


def partition_of(store: Store | None) -> Partition:
    return getattr(store, "partition", Partition())


class Journal:
    """Answers a call from `store` if the same inputs were met before in the same `context`."""

    def __init__(self, store: Store | None, context: object) -> None:
        self._store = store
        self._context = "" if store is None else digest(context)
        self._code = None if store is None else code_digest(context)
        if store and not isinstance(store, Answering) and not any(map(is_current, store)):
            note(_DONE_AGAIN)

    def recall(self, inputs: object, compute: Callable[[], object]) -> Record:
        """The leaves of `compute()`, which must depend only on `inputs` and the context."""
        if self._store is None:
            return _record(compute())
        key = self._key(inputs)
        if key in self._store:
            return self._store[key]
        if self._code and key.removesuffix(f":{self._code}") in self._store:
            # That version did not record the user's code, which may have changed since.
            note(_DONE_AGAIN)
        if isinstance(self._store, Answering):
            shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(inputs))
            call = Call(key=key, kind=(self._context, shapes), compute=lambda: _record(compute()))
            return self._store.answer(call)
        record = self._store[key] = _record(compute())
        return record

    def call(
        self,
        function: Callable[..., Tree],
        context: tuple[object, ...],
        inputs: tuple[object, ...],
        shapes: Callable[..., Tree] | None = None,
    ) -> Tree:
        """`function(*context, *inputs)`, for a function that returns a tree of arrays.

        If it cannot be traced, `shapes` takes the same arguments and gives the shapes of that tree.
        """
        if self._store is None:
            return function(*context, *inputs)
        record = self.recall(inputs, lambda: function(*context, *inputs))
        shapes = shapes or functools.partial(shapes_of, function)
        expected, structure = jax.tree.flatten(shapes(*context, *inputs))
        # Keys outlast versions, and another version's result may have had other parts.
        if [leaf.shape for leaf in record] != [leaf.shape for leaf in expected]:
            record = self._store[self._key(inputs)] = _record(function(*context, *inputs))
        return jax.tree.unflatten(structure, [as_array(leaf) for leaf in record])

    def _key(self, inputs: object) -> str:
        key = _MARK + digest((self._context, inputs))
        return f"{key}:{self._code}" if self._code else key


def _record(tree: object) -> Record:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def is_current(key: object) -> bool:
    """Whether `key` is of the kind that this version computes."""
    return str(key).startswith(_MARK)


def digest(value: object) -> str:
    """A hash of all that `value` holds, static settings included.

    Where a class is defined, the order of its fields, and fields that are `None` do not count, so
    moving code or adding an option keeps it. A class's name does count, because it is all that
    tells `Normal` from `LogNormal`. A class or a field that is renamed therefore keeps its first
    name as `recorded_as`. A field with `recorded_as=None` changes no number, and is left out.
    """
    return hashlib.sha256(_content(value)).hexdigest()[:_DIGITS]


def _content(value: object) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _joined(str(value.dtype), [jax.random.key_data(value)])
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return f"array {value.dtype} {value.shape} ".encode() + np.asarray(value).tobytes()
    if type(value) is dict:
        return _joined("mapping", sorted(digest(pair) for pair in value.items()))
    if isinstance(value, set | frozenset):
        return _joined("set", sorted(digest(each) for each in value))
    if type(value) is list or type(value) is tuple:
        return _joined("sequence", list(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.metadata.get("recorded_as", field.name): getattr(value, field.name)
            for field in dataclasses.fields(value)
        }
        given = {name: each for name, each in fields.items() if name and each is not None}
        return _joined(_class_name(type(value)), [given])
    if isinstance(value, enum.Enum) and "recorded_as" in vars(type(value)):
        return f"value <{_class_name(type(value))}.{value.name}: {value.value!r}>".encode()
    leaves, structure = jax.tree.flatten(value, is_leaf=lambda node: node is not value)
    if len(leaves) == 1 and leaves[0] is value:
        return f"value {value!r}".encode()
    return _joined(str(structure), leaves)


def _joined(title: str, parts: list[Tree]) -> bytes:
    return " ".join([title, *map(digest, parts)]).encode()


def _class_name(kind: type) -> str:
    ours = kind.__module__.partition(".")[0] == "jaxepi"
    name = vars(kind).get("recorded_as", kind.__qualname__)
    return name if ours else f"{kind.__module__}.{name}"


def fingerprint(tree: object) -> str:
    """A hash of plain values that names a checkpoint's owner. Stored files rely on its value."""
    leaves, structure = jax.tree.flatten(tree)
    hashed = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        hashed.update(np.asarray(leaf).tobytes() if eqx.is_array(leaf) else repr(leaf).encode())
    return hashed.hexdigest()[:_DIGITS]
