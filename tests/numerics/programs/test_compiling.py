"""What leans on the internals of JAX and XLA does without them where they differ."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import approx

from jaxepi.numerics import arrays
from jaxepi.numerics.programs import compiling


def test_it_is_traced_once_and_works_under_every_transformation():
    traces = []

    @compiling.jit_once
    def cube(x, *, label):
        traces.append(label)
        return x**3

    two = jnp.asarray(np.float64(2))
    assert cube(two, label="a") == 8
    assert jax.jit(lambda: cube(two, label="a"))() == 8
    assert jax.grad(lambda x: cube(x, label="a"))(two) == 12
    assert jax.vmap(lambda x: cube(x, label="a"))(two[None]) == approx([8])
    assert traces == ["a"]


def test_separate_passes_give_the_same_gradient_and_compile_only_those_that_count():
    pulled = []

    @jax.custom_vjp
    def noted(x):
        return x

    noted.defvjp(lambda x: (x, None), lambda _, cotangent: (pulled.append(1) or cotangent,))

    @compiling.jit_once
    def powers(x, n, *, shift):
        return {"used": x**n + shift, "unused": noted(x), "sign": x > 0, "name": "powers"}

    square = compiling.jit_once(jnp.square)

    def outer(x):
        with compiling.in_separate_passes():
            found = powers(x, 3, shift=jnp.sin(x))
            assert found["sign"] and found["name"] == "powers"
            # Forward mode within it takes the usual way.
            slope = jax.jacfwd(square)(x)
            return found["used"] + slope, found["unused"]

    assert jax.grad(outer, has_aux=True)(2.0)[0] == approx(12 + np.cos(2) + 2)
    assert not pulled


def test_an_option_that_the_compiler_does_not_know_is_left_out():
    options = compiling._known(("xla_no_such_option", True), *compiling._UNOPTIMISED)
    assert "xla_backend_optimization_level" in options
    assert "xla_no_such_option" not in options


def test_only_an_outermost_call_sets_options():
    seen = []
    jax.eval_shape(lambda: seen.append(arrays.is_outermost()))
    assert [arrays.is_outermost(), *seen] == [True, False]
