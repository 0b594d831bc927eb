"""A kernel as a custom call within a program of XLA's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.numerics.accelerator import usable_bytes

from . import loading, targets
from .lowering.interpreter import hoisted_values
from .lowering.kernel import Buffers, Kernel

PTX_CALL = "__gpu$xla.gpu.ptx"
"""XLA's own handler, which launches PTX. It is internal, so `jaxepi doctor` tries it first."""
_MOST_THREADS = 2**18
"""As many as the largest cards hold at once. Each then takes several paths."""
_SHARE_OF_MEMORY = 8
"""The scratch memory of all threads takes at most one part in so many of a card's."""
_WARP = 32
_THREADS_IN_A_GROUP = 128


class Extent(NamedTuple):
    """How much a call does.

    Attributes:
        members: the length of a leading axis that `vmap` has added to the results, if any.
        batched: which inputs have that axis too.
    """

    paths: int
    members: int | None
    batched: tuple[bool, ...]

    def over_members(self, function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        if self.members is None:
            return function
        axes = tuple(0 if each else None for each in self.batched)
        return jax.vmap(function, axes, axis_size=self.members)


Call = Callable[[Kernel, Buffers, Sequence[Array]], Sequence[Array]]


def on_cpu(kernel: Kernel, buffers: Buffers, arguments: Sequence[Array]) -> Sequence[Array]:
    return jax.ffi.ffi_call(loading.registered(kernel), buffers.results)(*arguments)


def on_gpu(kernel: Kernel, buffers: Buffers, arguments: Sequence[Array]) -> Sequence[Array]:
    # Few threads are spread over as many of the card's processors as can be.
    threads = _THREADS_IN_A_GROUP if buffers.workers >= _MOST_THREADS // 8 else _WARP
    one = np.int32(1)
    return jax.ffi.ffi_call(PTX_CALL, buffers.results)(
        *arguments,
        name=targets.PTX_ENTRY,
        kernel_type="ptx",
        kernel_data=targets.ptx(kernel),
        grid_x=np.int32(-(-buffers.workers // threads)),
        grid_y=one,
        grid_z=one,
        block_x=np.int32(threads),
        block_y=one,
        block_z=one,
        shared_mem_bytes=np.int32(0),
    )


def launch(call: Call, kernel: Kernel, extent: Extent, *inputs: Array) -> list[Array]:
    """The results of the kernel's trace for these inputs, with the paths last or added up."""
    members = extent.members or 1
    hoisted = [each for each in kernel.arguments if not isinstance(each.source, int)]
    computed = extent.over_members(lambda *own: hoisted_values(hoisted, kernel.recipes, own))
    values = dict(zip(hoisted, computed(*inputs) if hoisted else (), strict=True))
    arguments = []
    strides = []
    for each in kernel.arguments:
        given = isinstance(each.source, int)
        arguments.append(inputs[each.source] if isinstance(each.source, int) else values[each])
        shared = given and not extent.batched[each.source]  # pyright: ignore[reportCallIssue, reportArgumentType]
        strides.append(0 if shared else arguments[-1].size * each.kind.dtype.itemsize // members)
    buffers = kernel.buffers(strides, extent.paths, members, _workers(kernel, extent))
    filled = iter(call(kernel, buffers, [*arguments, jnp.asarray(buffers.sizes)]))
    results = []
    for kind, summed in zip(kernel.outputs, kernel.summed, strict=True):
        shape = members, *kind.shape, extent.paths
        result = next(filled) if kind.size else jnp.zeros(shape, kind.dtype)
        result = result.sum(axis=-1, dtype=kind.dtype) if summed else result
        results.append(result[0] if extent.members is None else result)
    return results


def _workers(kernel: Kernel, extent: Extent) -> int:
    """For each member."""
    if kernel.lanes > 1:
        return 1
    room = usable_bytes() // (_SHARE_OF_MEMORY * max(kernel.worker_bytes, 1))
    return max(min(min(room, _MOST_THREADS) // (extent.members or 1), extent.paths), 1)
