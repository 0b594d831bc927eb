"""Running a program for many paths as one primitive, which JAX can batch and differentiate.

A derivative is this primitive again, with another program. The tangents of the results are linear
in those of the inputs, and reverse mode transposes that call into one of the backward program.
"""

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive, primal_dtype_to_tangent_dtype
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .choice import give_way
from .launch import Call, Extent, launch, on_cpu, on_gpu
from .program import Program, chosen, replaced

paths_p = Primitive("paths")
paths_p.multiple_results = True


def run(program: Program, extent: Extent, inputs: Sequence[Array]) -> list[Array]:
    return paths_p.bind(*inputs, program=program, extent=extent)


@paths_p.def_impl
def _eagerly(*inputs: Array, program: Program, extent: Extent) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(run, program, extent))(inputs)


@paths_p.def_abstract_eval
def _shapes(*inputs: Any, program: Program, extent: Extent) -> list[Any]:
    leading = () if extent.members is None else (extent.members,)
    return [
        ShapedArray((*leading, *kind.shape, *(() if summed else (extent.paths,))), kind.dtype)
        for kind, summed in zip(program.outputs, program.summed, strict=True)
    ]


def _by_xla(*inputs: Array, program: Program, extent: Extent) -> list[Array]:
    return extent.over_members(program.by_xla)(*inputs)


def _by_kernel(call: Call, *inputs: Array, program: Program, extent: Extent) -> list[Array]:
    kernel = program.kernel
    if call is on_gpu and program.widest > 1:
        kernel = "it was traced for the CPU"
    if not isinstance(kernel, str):
        try:
            return launch(call, kernel, extent, *inputs)
        except RuntimeError as error:
            kernel = f"LLVM could not build it ({str(error).splitlines()[0]})"
    give_way(kernel, program.required)
    return _by_xla(*inputs, program=program, extent=extent)


def _lowered(call: Call, context: Any, *operands: Any, **settings: Any) -> Any:
    # A program that `jax.export` writes must run in a process that has never seen this kernel.
    exported = context.module_context.lowering_parameters.for_export
    function = _by_xla if exported else partial(_by_kernel, call)
    return mlir.lower_fun(function)(context, *operands, **settings)


mlir.register_lowering(paths_p, mlir.lower_fun(_by_xla))
mlir.register_lowering(paths_p, partial(_lowered, on_cpu), "cpu")
mlir.register_lowering(paths_p, partial(_lowered, on_gpu), "cuda")


def _batched(
    inputs: Sequence[Array], axes: Sequence[int | None], *, program: Program, extent: Extent
) -> tuple[list[Array], list[int]]:
    """A second `vmap` joins its axis to that of the first."""
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    if extent[:2] == (1, None) and (wide := _widened(program, axes, size)):
        return _in_lanes(inputs, axes, size, program, wide)
    leading = (size,) if extent.members is None else (size, extent.members)

    def joined(x: Array, axis: int | None, before: bool) -> Array:
        if axis is None and not before:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        x = x if before or extent.members is None else x[:, None]
        shape = x.shape[len(leading) :]
        return jnp.broadcast_to(x, (*leading, *shape)).reshape(math.prod(leading), *shape)

    marks = tuple(axis is not None or each for axis, each in zip(axes, extent.batched, strict=True))
    wider = Extent(extent.paths, math.prod(leading), marks)
    results = run(program, wider, list(map(joined, inputs, axes, extent.batched)))
    return [x.reshape(*leading, *x.shape[1:]) for x in results], [0] * len(results)


def _widened(program: Program, axes: Sequence[int | None], size: int) -> Program | None:
    """For a batch of lone paths, the program that gives each a lane, if that is the better way."""
    marks = tuple(axis is not None for axis in axes)
    count = len(program.origin[0].inputs) if program.origin else len(marks)
    if program.lanes < program.widest:
        # In a Jacobian the path is computed once, and its tangents side by side.
        return program.across(marks, size) if program.origin and not any(marks[:count]) else None
    if size == 1 or program.widest == 1:
        return None
    # These are ensembles without noise, which would each leave all lanes but one idle.
    if program.origin is None:
        wide = program.across(marks, size)
    else:
        # It must stay a derivative, so that it can be transposed.
        origin, varied, moved = program.origin
        tangents = replaced([False] * count, varied, marks[count:])
        either = tuple(map(operator.or_, marks, tangents))
        wide = origin.across(either, size).forwards(varied, moved)
    # A derivative's own kernel may never be needed, so it is not built to find out.
    return None if isinstance((wide.origin[0] if wide.origin else wide).kernel, str) else wide


def _in_lanes(
    inputs: Sequence[Array], axes: Sequence[int | None], size: int, program: Program, wide: Program
) -> tuple[list[Array], list[int]]:
    def laid_out(x: Array, axis: int | None, by_path: bool, by_lane: bool) -> Array:
        x = x if axis is None else jnp.moveaxis(x, axis, 0)
        x = x[..., 0] if by_path else x
        if axis is None:
            return jnp.broadcast_to(x[..., None], (*x.shape, size)) if by_lane else x
        return jnp.moveaxis(x, 0, -1)

    extent = Extent(size, None, (False,) * len(inputs))
    results = run(wide, extent, list(map(laid_out, inputs, axes, program.mapped, wide.mapped)))
    leading = [jnp.moveaxis(x, -1, 0) for x in results]
    pairs = zip(leading, program.summed, strict=True)
    return [x if summed else x[..., None] for x, summed in pairs], [0] * len(results)


batching.primitive_batchers[paths_p] = _batched


def _differentiated(
    inputs: Sequence[Array], tangents: Sequence[Any], *, program: Program, extent: Extent
) -> tuple[list[Array], list[Any]]:
    varied = tuple(
        not isinstance(tangent, ad.Zero) and jnp.issubdtype(kind.dtype, jnp.inexact)
        for tangent, kind in zip(tangents, program.inputs, strict=True)
    )
    results = run(program.while_differentiated(varied), extent, inputs)
    zeros = [
        ad.Zero(jax.typeof(x).update(dtype=primal_dtype_to_tangent_dtype(x.dtype))) for x in results
    ]
    moved = program.moved_by(varied)
    if not any(moved):
        return results, zeros
    wider = extent._replace(batched=(*extent.batched, *chosen(extent.batched, varied)))
    changes = run(program.forwards(varied, moved), wider, [*inputs, *chosen(tangents, varied)])
    return results, replaced(zeros, moved, changes)


ad.primitive_jvps[paths_p] = _differentiated


def _transposed(
    cotangents: Sequence[Any], *given: Any, program: Program, extent: Extent
) -> list[Array | None]:
    if program.origin is None:
        raise NotImplementedError("only the derivative of a kernel can be transposed.")
    origin, varied, moved = program.origin
    count = len(origin.inputs)
    inputs = given[:count]
    # Leaving out what is zero, or not asked for, saves work, and keeps a NaN there out of the rest.
    asked = [ad.is_undefined_primal(each) for each in given[count:]]
    present = [not isinstance(each, ad.Zero) for each in cotangents]
    if not any(present):
        return [None] * len(given)
    varied = tuple(replaced(varied, varied, asked))
    moved = tuple(replaced(moved, moved, present))
    cotangents = chosen(cotangents, present)
    backwards = origin.backwards(varied, moved)
    batched = extent.batched[:count]
    wider = extent._replace(batched=(*batched, *[extent.members is not None] * len(cotangents)))
    if isinstance(backwards.kernel, str):
        give_way(f"for the gradient, {backwards.kernel}", program.required)

        # XLA does better to go back through all the paths together than through each.
        def together(*given: Array) -> list[Array]:
            def part(*some: Array) -> list[Array]:
                return chosen(origin.by_xla(*replaced(given[:count], varied, some)), moved)

            return list(jax.vjp(part, *chosen(given[:count], varied))[1](list(given[count:])))

        found = wider.over_members(together)(*inputs, *cotangents)
    else:
        found = run(backwards, wider, [*inputs, *cotangents])
    if extent.members is not None:
        owned = chosen(extent.batched[count:], asked)
        found = [x if own else x.sum(axis=0) for x, own in zip(found, owned, strict=True)]
    return [None] * count + replaced([None] * len(asked), asked, found)


ad.primitive_transposes[paths_p] = _transposed
