"""Running a function of one path for many paths, on either engine."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from jaxepi.numerics.accelerator import accelerator, in_kernel, is_accelerated
from jaxepi.numerics.loops import KERNEL_RESULT
from jaxepi.numerics.remarks import remark

from . import loading, targets
from .by_xla import vmap_last
from .choice import Ran, engine, give_way, trusted_cards
from .launch import Extent
from .primitive import run
from .program import Program, chosen, replaced

Start = TypeVar("Start")
Result = TypeVar("Result")

_THREADS = 4096
"""A backward pass stores so little of each path that a GPU has room for many times this."""
_MOST_OPERATIONS = {"auto": 25_000, "kernel": 200_000}
"""Beyond the first, XLA is about as fast, and compiles far sooner."""
_SMALL_STATE = 12
_LARGEST_PRODUCT = 800
"""In terms, as in a contact matrix of 28 groups. The engines are about level there."""
_LARGEST_ON_A_CARD = 256
"""On an H100 the kernel is over twice as fast as XLA with 16 groups, and slower with 19."""


def over_paths(function: Callable[..., Result], *by_path: PyTree) -> Result:
    """`jax.vmap(function, -1, -1)(*by_path)`, as one kernel if the engine allows.

    `function` may hold loops and branches, and may close over arrays that all the paths share.
    """
    found = _by_kernel(function, by_path, alone=False)
    return vmap_last(function, *by_path) if found is None else found[0]


def one_path(function: Callable[[Start], Result], start: Start) -> Result:
    """`function(start)`, as one kernel if the engine allows. `start` must hold an array."""
    found = _by_kernel(function, (jax.tree.map(lambda x: x[..., None], start),), alone=True)
    return function(start) if found is None else jax.tree.map(lambda x: x[..., 0], found[0])


def leave_to_xla(reason: str) -> None:
    """For steps that are known to suit no kernel."""
    if engine.value == "xla":
        remark(Ran("xla"))
    else:
        give_way(reason, engine.value == "kernel")


def _by_kernel(
    function: Callable[..., Result], by_path: PyTree, alone: bool
) -> tuple[Result] | None:
    reason = "it was not asked for" if engine.value == "xla" else _obstacle()
    if reason is None:
        program, inputs, structure = _traced(function, by_path, alone)
        reason = _objection(program, alone)
        if reason is None:
            remark(Ran("kernel"))
            extent = Extent(inputs[-1].shape[-1], None, (False,) * len(inputs))
            results = checkpoint_name(run(program, extent, inputs), KERNEL_RESULT)
            return (jax.tree.unflatten(structure, results),)
    return leave_to_xla(reason)


def _objection(program: Program, alone: bool) -> str | None:
    if isinstance(program.kernel, str):
        return program.kernel
    largest = _LARGEST_ON_A_CARD if is_accelerated() else _LARGEST_PRODUCT
    if program.kernel.largest_product > largest and not (alone or program.required):
        return "its steps take products of large matrices, which XLA does faster"
    return None


def _obstacle() -> str | None:
    if (card := accelerator()) is not None:
        if not targets.takes_ptx(card):
            return f"kernels are built for CPUs and NVIDIA's GPUs, and this is a {card.device_kind}"
        if engine.value == "auto" and card.device_kind not in trusted_cards.value:
            return (
                f"`jaxepi doctor` has not yet compared the kernel with XLA on a {card.device_kind}"
            )
    return loading.obstacle()


def _lanes_for(size: int, lanes: int) -> int:
    """A small state leaves room for two vectors in AVX-512's registers, which then overlap."""
    return 2 * lanes if lanes >= 16 and size <= _SMALL_STATE else lanes


def _traced(
    function: Callable[..., PyTree], by_path: PyTree, alone: bool
) -> tuple[Program, list[Array], PyTree]:
    """The program, its inputs, and the structure of its results."""
    leaves = jax.tree.leaves(by_path)
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), by_path)
    lanes = 1 if is_accelerated() else targets.host().lanes
    with in_kernel(_THREADS if lanes == 1 else 2 * lanes):
        # JAX would reuse a trace of the same function that was made for the other engine.
        traced, shapes = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*single)
    # What is on a device, or is itself being traced, becomes an input.
    given = [isinstance(each, jax.Array) for each in traced.consts]
    shared = chosen(traced.consts, given)
    constants = replaced(traced.consts, given, [None] * len(shared))
    # The program outlives this trace, so it must not hold on to tracers.
    jaxpr = ClosedJaxpr(traced.jaxpr, constants).jaxpr
    count = len(shared)

    def flat(*inputs: Array) -> list[Array]:
        closed = ClosedJaxpr(jaxpr, replaced(constants, given, inputs[:count]))
        return jaxpr_as_fun(closed)(*inputs[count:])

    outputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(shapes)]
    program = Program(
        function=flat,
        inputs=[
            *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shared),
            *jax.tree.leaves(single),
        ],
        mapped=(False,) * count + (True,) * len(leaves),
        outputs=outputs,
        summed=(False,) * len(outputs),
        lanes=1 if alone else _lanes_for(sum(each.size for each in jax.tree.leaves(single)), lanes),
        widest=lanes,
        most=_MOST_OPERATIONS[engine.value],
        required=engine.value == "kernel",
    )
    return program, [*shared, *leaves], jax.tree.structure(shapes)
