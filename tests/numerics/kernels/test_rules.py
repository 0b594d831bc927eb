"""Each rule of the lowering against XLA, on random functions with awkward numbers."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from kernel_cases import FORMS, by_kernel, by_xla, operations, random_function

from jaxepi.numerics.kernels.lowering import control, interpreter

TYPES = ["float64", "float32", "int32", "uint32", "int64"]


def compare(seed, dtype, names):
    function, shared, own = random_function(seed, dtype, names)
    expected = by_xla(function, shared, own)
    for form in FORMS:
        found = by_kernel(form, function, shared, own)
        for name in names:
            message = f"{name}, as {form}"
            if np.dtype(dtype).kind != "f":
                np.testing.assert_array_equal(found[name], expected[name], message, strict=True)
                continue
            # A multiplication and an addition may be fused, or not, on either side.
            rounding = 64 * np.finfo(dtype).eps
            np.testing.assert_allclose(
                found[name], expected[name], rounding, rounding, err_msg=message, strict=True
            )


@pytest.mark.parametrize(("seed", "dtype"), [(0, "float64"), (1, "int32")])
def test_a_third_of_the_rules(seed, dtype):
    compare(seed, dtype, list(operations(dtype))[seed::3])


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.slow if seed == 2 else pytest.mark.validate)
        for seed in range(2, 10)
    ],
)
def test_every_rule(seed, dtype):
    compare(seed + 11 * TYPES.index(dtype), dtype, list(operations(dtype)))


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)
        if equation.primitive.name == "call_hi_primitive":
            yield from primitives(interpreter._definition(equation).jaxpr)


def test_the_random_functions_leave_out_no_rule():
    used = set()
    for dtype in ("float64", "int32"):
        function, shared, own = random_function(0, dtype, list(operations(dtype)))
        used |= set(primitives(jax.make_jaxpr(function)(shared, [x[..., 0] for x in own]).jaxpr))
    of_derivatives = {"add_any", "reduce_precision", "one_minus_square"}
    of_newer_jax = {"empty", "fmuladd", "polynomial"}
    assert {*interpreter.RULES, *control.RULES} - used <= of_derivatives | of_newer_jax
