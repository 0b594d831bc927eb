"""A compiled program as bytes, with the native code that it calls.

This keeps XLA's executable. `jax.export` would keep the lowered program, which a later process
would have to wrap in another, lower, and then look up in JAX's cache.
"""

import copyreg
import functools
import pickle
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxepi.numerics.kernels import loading

_TARGET = re.compile(r'custom_call @"?([\w.$-]+)')
_BUILT_IN = re.compile(r"Sharding|SPMD\w+|(xla\.sdy|mhlo)\.\w+|(lapack|cu|hip)\w+")
"""The targets that every process has. A call back into Python is not among them."""


def _default_layout() -> object:
    return getattr(jax.typeof(0.0), "layout", None)


# JAX 0.12 compares this object by identity, but pickles a copy. Loading the copy would alter the
# types of arrays throughout the process, after which equal types no longer compare as equal.
if type(_default_layout()).__name__ == "AutoLayoutSingleton":
    copyreg.pickle(type(_default_layout()), lambda _: (_default_layout, ()))


class NativeCode(NamedTuple):
    """What must be in place before a program is loaded.

    Attributes:
        kernels: the machine code of each, by name.
        lapack: whether the program calls LAPACK.
    """

    kernels: dict[str, bytes]
    lapack: bool

    @classmethod
    def named_in(cls, lowered_text: str) -> "NativeCode | None":
        """The code that a program calls, or `None` if another process could not load it all."""
        targets = set(_TARGET.findall(lowered_text))
        own = sorted(name for name in targets if name.startswith(loading.PREFIX))
        kernels = {name: loading.machine_code(name) for name in own}
        if not all(name in kernels or _BUILT_IN.fullmatch(name) for name in targets):
            return None
        return cls(kernels=kernels, lapack=any(name.startswith("lapack") for name in targets))

    def load(self) -> None:
        for name, code in self.kernels.items():
            loading.load(name, code)
        if self.lapack:
            _load_lapack()


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call of it. Until then, such a call would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), jnp.float32)
    cholesky = jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))
    cholesky.trace(matrix).lower(lowering_platforms=("cpu",))


def to_bytes(compiled: Compiled) -> bytes:
    """Serialise a program, which must have been compiled in this process.

    One that was loaded, from JAX's cache too, is written without its machine code and without
    complaint. It then fails when it is run.
    """
    devices = compiled.runtime_executable().local_devices()  # pyright: ignore[reportOptionalMemberAccess]
    serialized = serialize_executable.serialize(compiled)
    return pickle.dumps((serialized, devices[0].platform, [device.id for device in devices]))


def from_bytes(content: bytes) -> Compiled:
    serialized, platform, numbers = pickle.loads(content)
    devices = {device.id: device for device in jax.devices(platform)}
    return serialize_executable.deserialize_and_load(
        *serialized, backend=platform, execution_devices=[devices[number] for number in numbers]
    )
