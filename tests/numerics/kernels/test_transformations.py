"""Both engines under JAX's transformations, and how one is chosen."""

import contextlib
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernel_cases import FORMS, PATHS, kernels_as

import jaxepi
from jaxepi.numerics import loops
from jaxepi.numerics.kernels import loading, mapping
from jaxepi.numerics.kernels.choice import Ran, engine, trusted_cards, what_ran
from jaxepi.numerics.kernels.mapping import one_path, over_paths
from jaxepi.numerics.remarks import gathering
from jaxepi.numerics.tracing.jaxprs import altered_by_derivative
from jaxepi.runtime.devices import map_over_devices

MATRIX = np.array([[0.9, 0.2], [-0.3, 0.8]])
START = np.random.default_rng(0).normal(size=(2, PATHS))


def path(matrix, x):
    def step(x, number):
        moved = jnp.tanh(matrix @ x) + 0.1 * number.astype(float)
        return jax.lax.cond(x[0] > 0, lambda: moved, lambda: moved * matrix[0, 0])

    return loops.repeat(step, x, jnp.int32(7), 9, chunk=3)


def through(mapper):
    return lambda matrix, x: mapper(lambda x: path(matrix, x), x)


def plainly(function, x):
    return jax.vmap(function, -1, -1)(x)


def total(f):
    return lambda matrix, x: jnp.sum(f(matrix, x) ** 2)


MATRICES = MATRIX * np.array([1.0, 0.5, -1])[:, None, None]
TRANSFORMED = {
    "jit": lambda f: f(MATRIX, START),
    "grad": lambda f: jax.grad(total(f), (0, 1))(MATRIX, START),
    "jacfwd": lambda f: jax.jacfwd(f)(MATRIX, START),
    "two vmaps": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 1))(
        MATRICES, np.stack([START, -START], axis=1)
    ),
    "vmap of grad": lambda f: jax.vmap(jax.grad(total(f)), (0, None))(MATRICES, START),
    "grad of vmap": lambda f: jax.grad(total(jax.vmap(f, (0, None))), (0, 1))(MATRICES, START),
    "hessian": lambda f: jax.hessian(total(f))(MATRIX, START),
    "grad of jvp": lambda f: jax.grad(lambda m: jax.jvp(total(f), (m, START), (m, START))[1])(
        MATRIX
    ),
    "devices": lambda f: jax.grad(
        lambda ms: map_over_devices(lambda _, m: total(f)(m, START), None, ms).sum()
    )(MATRICES),
}
QUICK = ("jit", "grad", "two vmaps", "devices")


def assert_close(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-10, 1e-12), found, expected)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in TRANSFORMED],
)
def test_every_engine_is_vmap(name):
    expected = jax.jit(lambda: TRANSFORMED[name](through(plainly)))()
    for chosen in (*map(kernels_as, FORMS), engine("xla")):
        with chosen:
            assert_close(jax.jit(lambda: TRANSFORMED[name](through(over_paths)))(), expected)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_one_path_has_its_jacobians_in_a_batch(derivative):
    def jacobians(function):
        return jax.jit(jax.vmap(derivative(function, (0, 1)), (0, None)))(MATRICES, START[:, 0])

    with engine("kernel"):
        assert_close(jacobians(through(one_path)), jacobians(path))


def test_a_rule_that_alters_its_value_does_so_in_a_kernel():
    @jax.custom_jvp
    def rounded(x):
        return altered_by_derivative(jnp.round(x))

    rounded.defjvp(lambda x, change: (x[0], change[0]))
    with engine("kernel"):
        assert over_paths(rounded, jnp.array([0.25])) == 0
        assert jax.grad(lambda x: over_paths(rounded, x)[0] ** 2)(jnp.array([0.25])) == 0.5


def test_an_exported_program_needs_no_kernel():
    exported = jax.export.export(jax.jit(through(over_paths)))(MATRIX, START)
    assert loading.PREFIX not in exported.mlir_module()
    assert_close(exported.call(MATRIX, START), through(plainly)(MATRIX, START))


def ran(function, *, under=None, x=START):
    with gathering() as remarks, engine(under) if under else contextlib.nullcontext():
        found = jax.jit(lambda x: over_paths(function, x))(x)
    assert_close(found, plainly(function, x))
    return what_ran(remarks)


def solved(x):
    return jnp.linalg.solve(MATRIX * x, x)


def test_an_operation_without_a_rule_is_left_to_xla_or_is_named():
    assert ran(solved) == Ran("xla", "it has no rule for the operation 'lu'")
    assert ran(jnp.sin, under="xla") == Ran("xla")
    with pytest.raises(jaxepi.InputError, match=r"'lu'\. Use the engine \"auto\""):
        ran(solved, under="kernel")


def test_what_no_path_changes_needs_no_rule():
    def step(x, _):
        return x * solved(jnp.array([1.0, 2.0])), None

    assert ran(lambda x: jax.lax.scan(step, x, length=3)[0]) == Ran("kernel")


def test_a_check_is_not_moved_out_of_its_branch():
    shared = jnp.ones(2)

    def step(x, number):
        def refused():
            return eqx.error_if(shared, shared[0] > 0, "This branch is never taken.")

        return jax.lax.cond(number > 99, refused, lambda: x + 1), None

    assert "callback" in ran(lambda x: jax.lax.scan(step, x, jnp.arange(3))[0]).reason


def test_large_work_is_left_to_xla_unless_a_kernel_is_asked_for():
    def mixed(x):
        return np.eye(40) @ x

    assert "large matrices" in ran(mixed, x=np.ones((40, 3))).reason
    assert ran(mixed, x=np.ones((40, 3)), under="kernel") == Ran("kernel")
    assert "too large" in ran(jnp.cumsum, x=np.ones((5000, 2))).reason


def test_a_gradient_without_a_kernel_is_left_to_xla():
    @jax.custom_vjp
    def odd(x):
        return x

    odd.defvjp(lambda x: (x, x), lambda x, weight: (weight * solved(x),))
    with gathering() as remarks:
        found = jax.grad(lambda x: over_paths(odd, x).sum())(START)
    assert_close(found, plainly(solved, START))
    assert what_ran(remarks) == Ran(
        "xla", "for the gradient, it has no rule for the operation 'lu'"
    )


def test_xla_takes_over_if_no_kernel_can_be_built(monkeypatch):
    def fail(*_):
        raise RuntimeError("no such instruction")

    monkeypatch.setattr(loading, "object_code", fail)
    assert ran(lambda x: x + 0.123).reason == "LLVM could not build it (no such instruction)"
    monkeypatch.setattr(loading, "obstacle", lambda: "llvmlite is missing")
    assert ran(jnp.sin) == Ran("xla", "llvmlite is missing")


def test_a_card_is_used_only_once_it_is_trusted(monkeypatch):
    card = SimpleNamespace(device_kind="A100", client=SimpleNamespace(platform_version="cuda 12"))
    monkeypatch.setattr(mapping, "accelerator", lambda: card)
    assert "jaxepi doctor" in ran(jnp.sin).reason
    assert ran(jnp.sin, under="kernel") == Ran("kernel")
    with trusted_cards(("H100",)):
        assert ran(jnp.sin).engine == "xla"
    with trusted_cards(("A100",)):
        assert ran(jnp.sin) == Ran("kernel")
        card.client.platform_version = "rocm 6"
        assert "NVIDIA" in ran(jnp.sin).reason
