"""Compiling a program that runs once or twice, where optimising costs more than it saves."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import take_current_trace

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""Together these compile for a CPU in a third of the time. Each alone gives little."""
_SMALL = 1000
"""With more numbers than this in its arguments, a program may run long enough to be optimised."""


@functools.cache
def _options() -> dict[str, int | bool]:
    """Those that this version of XLA knows."""
    known = {}
    lowered = jax.jit(lambda: None).lower()
    for name, value in _UNOPTIMISED.items():
        try:
            lowered.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def _is_outermost() -> bool:
    """Whether no transformation is under way. Only such a call can set the compiler's options."""
    with take_current_trace() as trace:
        # JAX does not export this class. Under another name, every program is optimised.
        return type(trace).__name__ == "EvalTrace"


def jit_once(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `eqx.filter_jit`, but a small program for a CPU is compiled without optimisation."""
    usual = eqx.filter_jit(function)

    # It calls `usual`, so that both share one trace.
    @functools.wraps(function)
    def outer(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return usual(*arguments, **keywords)

    @functools.cache
    def unoptimised() -> Callable[Arguments, Returned]:
        return eqx.filter_jit(outer, compiler_options=_options())  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        leaves = jax.tree.leaves((arguments, keywords))
        small = sum(leaf.size for leaf in leaves if eqx.is_array(leaf)) <= _SMALL
        once = small and _is_outermost() and jax.default_backend() == "cpu"
        return (unoptimised() if once else usual)(*arguments, **keywords)

    return call
