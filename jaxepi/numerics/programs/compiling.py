"""Compiling a program with no more optimisation than it will repay, and only once.

Only a call outside every transformation can set the compiler's options. A function that is made of
several such programs, and is not compiled itself, also shares them with its other callers.
Such a call is also the only one that `stored_calls.py` can answer with a finished program.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxepi.numerics.accelerator import on_host, runs_on_cpu
from jaxepi.numerics.arrays import current_trace, frozen, is_outermost, is_traced, outside_tracing
from jaxepi.numerics.contexts import assigned

from . import store
from .signatures import Signature
from .stored_calls import program_for, shapes_for
from .trace_log import TraceLog

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_Options = tuple[tuple[str, int | bool], ...]

_UNOPTIMISED = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
"""Together these compile for a CPU in a third of the time. Each alone gives little."""
_LIGHTLY_OPTIMISED = (("xla_backend_optimization_level", 1),)
"""This takes a quarter off the time to compile a loop over paths, which runs as fast as before."""
_SMALL = 1000
"""With more numbers than this in its arguments, a program may run long enough to be optimised."""
_MODERATE = 2_000_000
"""The same, for a program that passes over its arguments only a few times."""
_FOR_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
"""These settings need the Python code, which a stored program does not run."""

_reverse_trace: ContextVar[object | None] = ContextVar("reverse_trace", default=None)


@functools.cache
def _known(*options: tuple[str, int | bool]) -> dict[str, int | bool]:
    """Those of `options` that this version of XLA accepts."""
    if not options:
        return {}
    try:
        jax.jit(lambda: None).lower().compile(dict(options))  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return dict(each for each in options if len(options) > 1 and _known(each))
    return dict(options)


def in_separate_passes() -> contextlib.AbstractContextManager[object]:
    """Let each `jit_once` function run as it would alone, with a second program for its gradient.

    Enter it directly inside a `jax.vjp` that is itself outermost. A gradient is then compiled only
    if it is asked for. The functions must take all that varies as arguments.
    """
    return assigned(_reverse_trace, current_trace())


def takes_separate_passes() -> bool:
    return current_trace() is _reverse_trace.get()


def jit(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `eqx.filter_jit`, but its programs are stored and its remarks are made at every call."""
    return _jit(function, (), math.inf)


def shapes_only(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `eqx.filter_eval_shape`, for a function that reads a structure. Its answers are stored.

    The function sees no values, and each array in its result becomes a `jax.ShapeDtypeStruct`.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return shapes_of(function, *arguments, **keywords)

    return call


def shapes_of(
    function: Callable[..., Returned], *arguments: object, **keywords: object
) -> Returned:
    """One call of `shapes_only(function)`."""
    if not _is_debugging():
        signature, arrays = Signature.of(function, (arguments, keywords), None, placed=False)
        if (shapes := shapes_for(signature, arrays)) is not None:
            return shapes()
    return eqx.filter_eval_shape(function, *arguments, **keywords)


def jit_once(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `jit`, but it runs on the CPU, and a small program is not optimised."""
    return _jit(function, _UNOPTIMISED, _SMALL, serial=True)


def jit_summary(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `jit_once`, for a function whose work is about in proportion to its arguments."""
    return _jit(function, _UNOPTIMISED, _MODERATE)


def jit_loop(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """As `jit`, for a long loop over paths. A CPU gets only the passes that pay."""
    return _jit(function, _LIGHTLY_OPTIMISED, math.inf)


def _jit(
    function: Callable[Arguments, Returned],
    options: _Options,
    most: float,
    serial: bool = False,
) -> Callable[Arguments, Returned]:
    """`function`, compiled with `options` if it runs on a CPU with at most `most` numbers as input.

    A `serial` function runs on the CPU even beside an accelerator, unless its inputs are bound.
    """
    usual = _logged_jit(function)

    @functools.cache
    def with_options() -> Callable[Arguments, Returned]:
        # It calls `usual`, so that both share one trace.
        return _logged_jit(usual, compiler_options=_known(*options))

    def outermost(chosen: _Options, arguments: tuple[object, ...], keywords: PyTree) -> Returned:
        given = arguments, keywords
        if store.is_open() and not _is_debugging() and not is_traced(given):
            signature, arrays = Signature.of(function, given, chosen, placed=True)
            program = program_for(signature, arrays, usual, lambda: _known(*chosen))
            if program is not None:
                return program(arrays)
        return (with_options() if chosen else usual)(*arguments, **keywords)  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        separate = bool(options) and takes_separate_passes()
        if not (separate or is_outermost()):
            return usual(*arguments, **keywords)
        leaves = jax.tree.leaves((arguments, keywords))
        small = sum(leaf.size for leaf in leaves if eqx.is_array(leaf)) <= most
        if separate:
            pull_back = _quick_pull_back if small and options is _UNOPTIMISED else _usual_pull_back
            return _with_separate_gradient(call, pull_back, (arguments, keywords))
        movable = not any(getattr(leaf, "committed", False) for leaf in leaves)
        with on_host() if serial and movable else contextlib.nullcontext():
            return outermost(options if small and runs_on_cpu() else (), arguments, keywords)

    return call


def _is_debugging() -> bool:
    return any(getattr(jax.config, name) for name in _FOR_DEBUGGING)


def _logged_jit(
    function: Callable[Arguments, Returned], **settings: object
) -> Callable[Arguments, Returned]:
    """`eqx.filter_jit`, with a log of the trace that is replayed at every call."""

    @functools.wraps(function)
    def logged(
        *arguments: Arguments.args, **keywords: Arguments.kwargs
    ) -> tuple[Returned, TraceLog]:
        log = TraceLog()
        with log.recording():
            return function(*arguments, **keywords), log

    # The log is no array, so JAX keeps it with the trace.
    jitted = eqx.filter_jit(logged, **settings)  # pyright: ignore[reportCallIssue, reportArgumentType]

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        result, log = jitted(*arguments, **keywords)
        log.replay()
        return result

    return call


def _with_separate_gradient(
    function: Callable[..., Returned], pull_back: Callable[..., PyTree], given: PyTree
) -> Returned:
    """Run `function` eagerly on the values in `given`, and attach `pull_back` as its gradient."""
    arguments, keywords = frozen(given)
    with outside_tracing():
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


_usual_pull_back = jit(_pull_back)
_quick_pull_back = _jit(_pull_back, _UNOPTIMISED, math.inf, serial=True)
