"""A value as text that means the same in every process, or a refusal.

Two values with the same spelling must be alike to all code. So classes and functions are spelt by
name only where the name settles their code: in this package and in the libraries whose versions
the store knows. `journal.digest` has the opposite aim, which is to outlast changes of the code.
"""

import dataclasses
import enum
import functools
import sys
import types

import jax
import numpy as np
from jax.tree_util import PyTreeDef

LIBRARIES = (
    "diffrax",
    "equinox",
    "jax",
    "jaxlib",
    "lineax",
    "numpy",
    "numpyro",
    "optax",
    "optimistix",
)
"""Their classes and functions are known by name. Each has a distribution of the same name."""

_KNOWN = frozenset({"builtins", "jaxepi", *LIBRARIES})
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, types.EllipsisType)


class Unspellable(Exception):
    """The value holds something whose content cannot be written out completely."""


class Spelt:
    """A class whose instances are equal if their `spelling` is, which then stands for them."""

    def spelling(self) -> str:
        raise NotImplementedError


def spell(value: object, *, exactly: bool = False) -> str:
    """`value` as text. With `exactly`, a `Spelt` is refused, since it holds more than it tells."""

    def joined(title: str, parts: object) -> str:
        return f"{title}({','.join(map(text, parts))})"  # pyright: ignore[reportArgumentType]

    def text(value: object) -> str:
        kind = type(value)
        if kind in _PLAIN:
            return repr(value)
        if kind is tuple or kind is list:
            return joined(kind.__name__, value)
        if type(value) is dict:
            return joined("dict", value.items())
        if type(value) is frozenset or type(value) is set:
            return f"{kind.__name__}({sorted(map(text, value))})"
        if isinstance(value, PyTreeDef):
            return joined("tree", [value.node_data(), *value.children()])  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(value, type | types.FunctionType):
            return _name(value)
        if isinstance(value, types.MethodType):
            return joined("method", [value.__func__, value.__self__])
        if type(value) is functools.partial:
            return joined("partial", [value.func, value.args, value.keywords])
        if isinstance(value, np.dtype):
            return repr(value)
        if isinstance(value, np.generic):
            return f"{value.dtype!r}({value.tobytes().hex()})"
        if isinstance(value, jax.ShapeDtypeStruct):
            return f"{value!r} {value.weak_type}"
        if isinstance(value, enum.Enum):
            return joined(_name(kind), [value.name])
        if isinstance(value, Spelt):
            if exactly:
                raise Unspellable(kind)
            return joined(_name(kind), [value.spelling()])
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return joined(_name(kind), value)
        if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
            return joined(_name(kind), vars(value).items())
        if kind.__module__.startswith("equinox.") and kind.__name__ == "_Missing":
            # Equinox marks so what a module does not have.
            return "missing"
        raise Unspellable(kind)

    try:
        return text(value)
    except RecursionError as error:
        raise Unspellable(type(value)) from error


def _name(value: type | types.FunctionType) -> str:
    """The name under which `value` is found, which a closure or a local class does not have."""
    module = value.__module__ or ""
    if value is type(None):
        return "NoneType"
    if module.partition(".")[0] not in _KNOWN:
        raise Unspellable(value)
    found: object = sys.modules.get(module)
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    # The name may be that of a decorated form. The reverse does not count: `jax.grad(f)` takes the
    # name of `f` too.
    depth = 0
    while (found := getattr(found, "__func__", found)) is not value:
        found = getattr(found, "__wrapped__", None)
        if found is None:
            raise Unspellable(value)
        depth += 1
    return f"{module}:{value.__qualname__}:{depth}"
