"""Compiling a program that runs once or twice, where optimising costs more than it saves.

Only a call outside every transformation can set the compiler's options. A function that is made of
several such programs, and is not compiled itself, also shares them with its other callers.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import take_current_trace
from jaxtyping import Array, PyTree

from .arrays import frozen, is_traced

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
_MODERATE = 2_000_000
"""The same, for a program that passes over its arguments only a few times."""

_reverse_trace: ContextVar[object | None] = ContextVar("reverse_trace", default=None)


@functools.cache
def _options() -> dict[str, int | bool]:
    """Those that this version of XLA knows."""
    lowered = jax.jit(lambda: None).lower()

    def are_known(options: dict[str, int | bool]) -> bool:
        try:
            lowered.compile(dict(options))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(_UNOPTIMISED):
        return _UNOPTIMISED
    return {name: value for name, value in _UNOPTIMISED.items() if are_known({name: value})}


def _current_trace() -> object:
    with take_current_trace() as trace:
        return trace


def is_outermost() -> bool:
    """Whether no transformation is under way, so that nothing can ask for a derivative."""
    # JAX does not export this class. Under another name, every program is optimised.
    return type(_current_trace()).__name__ == "EvalTrace"


@contextlib.contextmanager
def in_separate_passes() -> Iterator[None]:
    """Let each `jit_once` function run as it would alone, with a second program for its gradient.

    Enter it directly inside a `jax.vjp` that is itself outermost. A gradient is then compiled only
    if it is asked for. The functions must take all that varies as arguments.
    """
    token = _reverse_trace.set(_current_trace())
    try:
        yield
    finally:
        _reverse_trace.reset(token)


def jit_once(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `eqx.filter_jit`, but a small program for a CPU is compiled without optimisation."""
    return _jit(function, _SMALL)


def jit_summary(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `jit_once`, for a function whose work is about in proportion to its arguments."""
    return _jit(function, _MODERATE)


def _jit(function: Callable[Arguments, Returned], most: int) -> Callable[Arguments, Returned]:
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
        if _current_trace() is _reverse_trace.get():
            return _with_separate_gradient(call, (arguments, keywords))
        leaves = jax.tree.leaves((arguments, keywords))
        small = sum(leaf.size for leaf in leaves if eqx.is_array(leaf)) <= most
        once = small and is_outermost() and jax.default_backend() == "cpu"
        return (unoptimised() if once else usual)(*arguments, **keywords)

    return call


def _with_separate_gradient(function: Callable[..., Returned], given: PyTree) -> Returned:
    arguments, keywords = frozen(given)
    with jax.core.eval_context():
        result = function(*arguments, **keywords)
    if not is_traced(given):
        return result
    varied = eqx.filter(given, is_traced)
    numbers, rest = eqx.partition(result, eqx.is_inexact_array)

    @eqx.filter_custom_vjp
    def linked(varied: PyTree) -> PyTree:
        return numbers

    @linked.def_fwd
    def forward(perturbed: PyTree, varied: PyTree) -> tuple[PyTree, None]:
        return numbers, None

    @linked.def_bwd
    def backward(_: None, cotangent: PyTree, perturbed: PyTree, varied: PyTree) -> PyTree:
        return _pull_back(function, varied, (arguments, keywords), cotangent)

    return eqx.combine(linked(varied), rest)


@jit_once
def _pull_back(
    function: Callable[..., object], varied: PyTree, given: PyTree, cotangent: PyTree
) -> PyTree:
    """The cotangent of `varied`, a part of `given`. A `None` in `cotangent` stands for zero."""
    weights = jax.tree.leaves(cotangent, is_leaf=lambda leaf: leaf is None)

    def weighted(varied: PyTree) -> list[Array]:
        arguments, keywords = eqx.combine(varied, given)
        results = jax.tree.leaves(function(*arguments, **keywords), lambda leaf: leaf is None)
        return [each for each, weight in zip(results, weights, strict=True) if weight is not None]

    return jax.vjp(weighted, varied)[1]([each for each in weights if each is not None])[0]
