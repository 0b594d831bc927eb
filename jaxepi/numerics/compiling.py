"""Compiling a program with no more optimisation than it will repay.

Only a call outside every transformation can set the compiler's options. A function that is made of
several such programs, and is not compiled itself, also shares them with its other callers.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import take_current_trace
from jaxtyping import Array, PyTree

from .accelerator import on_host, runs_on_cpu
from .arrays import frozen, is_traced

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""Together these compile for a CPU in a third of the time. Each alone gives little."""
_LIGHTLY_OPTIMISED = {"xla_backend_optimization_level": 1}
"""This takes a quarter off the time to compile a loop over paths, which runs as fast as before."""
_SMALL = 1000
"""With more numbers than this in its arguments, a program may run long enough to be optimised."""
_MODERATE = 2_000_000
"""The same, for a program that passes over its arguments only a few times."""

_reverse_trace: ContextVar[object | None] = ContextVar("reverse_trace", default=None)


@functools.cache
def _known(*options: tuple[str, int | bool]) -> dict[str, int | bool]:
    """Those that this version of XLA knows."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return dict(each for each in options if len(options) > 1 and _known(each))
    return dict(options)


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


def takes_separate_passes() -> bool:
    return _current_trace() is _reverse_trace.get()


def jit_once(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `eqx.filter_jit`, but it runs on the CPU, and a small program is not optimised."""
    return _jit(function, _UNOPTIMISED, _SMALL, serial=True)


def jit_summary(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `jit_once`, for a function whose work is about in proportion to its arguments."""
    return _jit(function, _UNOPTIMISED, _MODERATE)


def jit_loop(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `eqx.filter_jit`, for a long loop over paths. A CPU gets only the passes that pay."""
    return _jit(function, _LIGHTLY_OPTIMISED, math.inf)


def _jit(
    function: Callable[Arguments, Returned],
    options: dict[str, int | bool],
    most: float,
    serial: bool = False,
) -> Callable[Arguments, Returned]:
    """`options` hold on a CPU, for arguments of up to `most` numbers. `serial` work goes there."""
    usual = eqx.filter_jit(function)

    # It calls `usual`, so that both share one trace.
    @functools.wraps(function)
    def outer(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return usual(*arguments, **keywords)

    @functools.cache
    def with_options() -> Callable[Arguments, Returned]:
        return eqx.filter_jit(outer, compiler_options=_known(*options.items()))  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        leaves = jax.tree.leaves((arguments, keywords))
        small = sum(leaf.size for leaf in leaves if eqx.is_array(leaf)) <= most
        if takes_separate_passes():
            pull_back = _quick_pull_back if small and options is _UNOPTIMISED else _usual_pull_back
            return _with_separate_gradient(call, pull_back, (arguments, keywords))
        if not is_outermost():
            return usual(*arguments, **keywords)
        movable = not any(getattr(leaf, "committed", False) for leaf in leaves)
        with on_host() if serial and movable else contextlib.nullcontext():
            return (with_options() if small and runs_on_cpu() else usual)(*arguments, **keywords)

    return call


def _with_separate_gradient(
    function: Callable[..., Returned], pull_back: Callable[..., PyTree], given: PyTree
) -> Returned:
    arguments, keywords = frozen(given)
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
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
        return pull_back(function, varied, (arguments, keywords), cotangent)

    return eqx.combine(linked(varied), rest)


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


_usual_pull_back = eqx.filter_jit(_pull_back)
_quick_pull_back = _jit(_pull_back, _UNOPTIMISED, math.inf, serial=True)
