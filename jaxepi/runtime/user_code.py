"""A hash of the user's own code within a value, so that a checkpoint does not outlast an edit.

It covers the methods of the user's classes, the functions that those call, and the values that any
of them read from a closure or from a module. The code of jaxepi and of its libraries is left out,
so that a checkpoint outlasts their versions.
"""

import dataclasses
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.numerics.programs.spelling import LIBRARIES

_NOT_THE_USERS = {"jaxepi", "jaxtyping", "pandas", "scipy", "xarray", *LIBRARIES}
_NOT_THE_USERS |= sys.stdlib_module_names - {"__main__"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)


def code_digest(value: object) -> str | None:
    """That hash, or `None` if `value` holds no class or function of the user's."""
    hashed = hashlib.sha256()
    has_code = False
    # The objects are kept, since Python gives the address of a freed one to the next.
    seen: dict[int, object] = {}
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, _PLAIN):
            hashed.update(repr(item).encode())
        elif id(item) in seen and not isinstance(item, tuple):
            hashed.update(f"{type(item).__name__} again".encode())
        else:
            seen[id(item)] = item
            has_code |= isinstance(item, type | types.FunctionType) and _is_users(item)
            waiting += [type(item).__name__, *_parts(item)]
    return hashed.hexdigest()[:16] if has_code else None


def _is_users(named: type | types.FunctionType | types.ModuleType) -> bool:
    module = named.__name__ if isinstance(named, types.ModuleType) else named.__module__
    return (module or "__main__").partition(".")[0] not in _NOT_THE_USERS


def _parts(item: object) -> list[object]:
    """What `item` is made of, as far as that can change what it computes."""
    match item:
        case types.ModuleType():
            return [item.__name__]
        case type():
            return [_members(kind) for kind in item.__mro__ if _is_users(kind)]
        case types.FunctionType() if _is_users(item):
            return [item.__code__, item.__defaults__, item.__kwdefaults__, *_read_by(item)]
        case types.CodeType():
            return [item.co_code, item.co_consts, item.co_names]
        case types.MethodType():
            return [item.__func__, item.__self__]
        case property():
            return [item.fget]
        case functools.cached_property():
            return [item.func]
        case functools.partial():
            return [item.func, item.args, item.keywords]
        case Mapping():
            return list(item.items())
        case list() | tuple():
            return [type(item), *item]
        case set() | frozenset():
            return sorted(item, key=repr)
    return _contents(item)


def _contents(item: object) -> list[object]:
    """The parts of an array, of a wrapper such as `jax.jit` gives, or of any other object."""
    kind = type(item)
    if isinstance(item, jax.Array) and jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
        return [jax.random.key_data(item)]
    if dataclasses.is_dataclass(item):
        return [kind, *(getattr(item, each.name, None) for each in dataclasses.fields(item))]
    if hasattr(kind, "__array__"):
        array = np.asarray(item)
        return [array.shape, array.tolist() if array.dtype == object else array.tobytes()]
    if hasattr(item, "__wrapped__"):
        return [getattr(item, "__wrapped__", None)]
    # SciPy's objects are opened too, since a rate may read the table in an interpolator.
    if _is_users(kind) or kind.__module__.startswith("scipy"):
        return [kind, object.__getstate__(item)]
    return [getattr(item, "__name__", None)]


def _members(kind: type) -> dict[str, object]:
    """Those of a class, less the ones that Python and Equinox add to it."""
    members = vars(kind).items()
    return {name: each for name, each in members if name == "__call__" or not name.startswith("__")}


def _read_by(function: types.FunctionType) -> Iterator[object]:
    """The values in its closure, and the globals that it names."""
    names = sorted(set(_names_in(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # The variable has not been set yet.
            continue
    for value in values:
        yield value
        if isinstance(value, types.ModuleType) and _is_users(value):
            yield {name: vars(value)[name] for name in names if name in vars(value)}


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
