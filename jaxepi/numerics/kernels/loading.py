"""Making kernels' machine code known to XLA, under names that are hashes of what they do."""

import ctypes
import functools
import hashlib
import threading
from typing import Any, NamedTuple

import jax

from jaxepi.numerics.programs import store

from .lowering.kernel import Kernel
from .targets import cpu_text, host, llvm, machine, object_code

PREFIX = "jaxepi_kernel_"


class _Loaded(NamedTuple):
    """The `engine` owns the memory that the code runs from, so it is kept for good."""

    code: bytes
    engine: Any


_loaded: dict[str, _Loaded] = {}
_lock = threading.Lock()


def registered(kernel: Kernel) -> str:
    """The name by which a program can call `kernel` on the CPU."""
    described = f"{cpu_text(kernel, '')} {host()} {llvm().llvm_version_info}"
    name = PREFIX + hashlib.sha256(described.encode()).hexdigest()[:32]
    if name not in _loaded:
        code = store.get("kernel", name, any_source=True)
        if code is None:
            code = object_code(kernel, name, host())
            store.put("kernel", name, code, any_source=True)
        load(name, code)
    return name


def machine_code(name: str) -> bytes:
    return _loaded[name].code


def load(name: str, code: bytes) -> None:
    """Register the `machine_code` of a kernel, which another process may have built."""
    with _lock:
        if name in _loaded:
            return
        engine = llvm().create_mcjit_compiler(llvm().parse_assembly(""), machine(host()))
        engine.add_object_file(llvm().ObjectFileRef.from_data(code))
        engine.finalize_object()
        handler = ctypes.c_void_p(engine.get_function_address(name))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        _loaded[name] = _Loaded(code, engine)


def address(name: str, function: str) -> int:
    return _loaded[name].engine.get_function_address(function)


@functools.cache
def obstacle() -> str | None:
    """Why this process cannot run code that it has built, if so."""
    try:
        llvm().check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite cannot build one here ({str(error).splitlines()[0]})"
    return None
