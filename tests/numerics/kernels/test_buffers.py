"""Kernels keep within their buffers, and build for other processors."""

import ctypes
import mmap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernel_cases import FORMS, PATHS, by_xla, kernels_as, random_function

from jaxepi.numerics.kernels import launch, loading, mapping, targets

INDEXING = ["slice", "update", "filled", "table", "scatter add", "stacked", "swapping", "filling"]
NO_ACCESS = 0


def guarded(content, at_end):
    """A copy of `content`, which touches a page that crashes the process if it is touched."""
    inner = -(-content.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * mmap.PAGESIZE), np.uint8)
    protect = ctypes.CDLL(None).mprotect
    for place in (0, mmap.PAGESIZE + inner):
        assert not protect(ctypes.c_void_p(memory.ctypes.data + place), mmap.PAGESIZE, NO_ACCESS)
    start = mmap.PAGESIZE + (inner - content.nbytes) * at_end
    copy = memory[start : start + content.nbytes].view(content.dtype).reshape(content.shape)
    copy[...] = content
    return copy


def between_guards(at_end):
    def call(kernel, buffers, arguments):
        name = loading.registered(kernel)
        given = [guarded(np.asarray(each), at_end) for each in arguments]
        # Whatever is read before it is written then shows in the results.
        results = [
            guarded(np.full(each.shape, 111, each.dtype), at_end) for each in buffers.results
        ]
        pointers = np.array([each.ctypes.data for each in (*given, *results)], np.uint64)
        run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(loading.address(name, f"{name}_on"))
        run(pointers.ctypes.data)
        for copy, original in zip(given, arguments, strict=True):
            np.testing.assert_array_equal(copy, original)
        return [each.copy() for each in results]

    return call


def program_of(function, shared, own):
    shared = jax.tree.map(jnp.asarray, shared)
    return mapping._traced(lambda own: function(shared, own), (own,), alone=False)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_wild_indices_stay_within_the_buffers(form, seed):
    function, shared, own = random_function(seed, "int32", INDEXING)
    expected = jax.tree.leaves(by_xla(function, shared, own))
    with kernels_as(form):
        program, inputs, _ = program_of(function, shared, own)
        extent = launch.Extent(PATHS, None, (False,) * len(inputs))
        for at_end in (False, True):
            found = launch.launch(between_guards(at_end), program.kernel, extent, *inputs)
            jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("form", FORMS)
def test_a_batch_of_backward_passes_stays_within_the_buffers(form):
    def decay(rate, x):
        return jax.lax.scan(lambda x, _: (x * rate, None), x, length=300)[0]

    rates = np.array([0.99, 1.0, 1.01])
    x = np.linspace(1, 2, PATHS)
    with kernels_as(form):
        backwards = program_of(decay, 1.0, x)[0].backwards((True, True), (True,))
        extent = launch.Extent(PATHS, len(rates), (True, False, False))
        for at_end in (False, True):
            call = between_guards(at_end)
            in_rate, in_x = launch.launch(call, backwards.kernel, extent, rates, x, np.ones(PATHS))
            np.testing.assert_allclose(in_rate, 300 * rates**299 * x.sum(), rtol=1e-12)
            np.testing.assert_allclose(in_x, np.outer(rates**300, np.ones(PATHS)), rtol=1e-12)


OTHERS = {
    "AArch64": (targets.Processor("aarch64-unknown-linux-gnu", "generic", ""), 183),
    "Apple": (targets.Processor("arm64-apple-darwin", "apple-m1", ""), None),
    "without AVX2": (targets.Processor("x86_64-unknown-linux-gnu", "x86-64", ""), 62),
    "with AVX2": (targets.Processor("x86_64-unknown-linux-gnu", "haswell", ""), 62),
}
"""With the number by which an ELF file names its processor."""
MIXED = ["exp", "round", "floor", "search", "along", "through ints", "switch"]


@pytest.mark.parametrize("name", OTHERS)
def test_a_kernel_builds_for_another_processor(name, monkeypatch):
    processor, number = OTHERS[name]
    monkeypatch.setattr(targets, "host", lambda: processor)
    with kernels_as("vectors"):
        kernel = program_of(*random_function(0, "float64", MIXED))[0].kernel
    code = targets.object_code(kernel, "entry", processor)
    assert kernel.lanes == 8
    assert code[:4] == b"\xcf\xfa\xed\xfe" if number is None else code[18] == number


def test_a_thread_becomes_ptx_that_calls_no_library():
    with kernels_as("threads"):
        kernel = program_of(*random_function(0, "float64", MIXED))[0].kernel
    text = targets.ptx(kernel)
    assert f".entry {targets.PTX_ENTRY}(" in text
    assert text.count(".param .u64") == kernel.pointers
    assert ".extern" not in text
