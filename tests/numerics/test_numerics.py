import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.numerics.arrays import only_derivative
from jaxepi.numerics.linalg.exponential import expm
from jaxepi.numerics.linalg.gramian import gramian
from jaxepi.numerics.linalg.spectral import abscissa
from jaxepi.numerics.loops import repeat

seeds = st.integers(0, 2**32 - 1)
covariance = jax.jit(lambda a, b: gramian(a, b, lambda z: (z @ z.conj().T).real))


@given(seeds, st.floats(-3, 3))
def test_exponential_matches_scipy(seed, log_size):
    matrix = (np.random.default_rng(seed).normal(size=(4, 4)) - 3 * np.eye(4)) * 10**log_size
    np.testing.assert_allclose(jax.jit(expm)(matrix), scipy.linalg.expm(matrix), 1e-8, 1e-12)


@given(seeds, st.booleans())
def test_gramian_solves_the_lyapunov_equation(seed, defective):
    generator = np.random.default_rng(seed)
    matrix = np.eye(6, k=1) if defective else generator.normal(size=(6, 6))
    matrix -= (np.linalg.eigvals(matrix).real.max() + 10 ** generator.uniform(-1, 1)) * np.eye(6)
    inputs = generator.normal(size=(6, 2))
    found, converged = covariance(matrix, inputs)
    expected = scipy.linalg.solve_continuous_lyapunov(matrix, -inputs @ inputs.T)
    assert converged
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


def test_a_jordan_chain_of_blocks_keeps_its_digits_and_derivative():
    block = jnp.array([[1.0, 2.0], [3.0, 0.5]])
    order = np.random.default_rng(0).permutation(10)

    def chain(factor):
        matrix = jnp.kron(jnp.eye(5), factor * block) + jnp.kron(jnp.eye(5, k=1), jnp.ones((2, 2)))
        return abscissa(matrix[np.ix_(order, order)])

    radius = np.linalg.eigvals(block).real.max()
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(chain))(1.0), radius, rtol=1e-9)


@pytest.mark.parametrize("count", [7, 67, jnp.int32(50)])
def test_repeat_takes_each_step_once(count):
    def total(x):
        return repeat(
            lambda carry, i: carry * x + i.astype(float), jnp.ones(()), count, 100, chunk=4
        )

    powers = [1, *range(int(count))]
    expected = np.polyval(powers, 0.9), np.polyval(np.polyder(powers), 0.9)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(0.9), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("turning", [0.0, 5.0], ids=["near the real axis", "oscillating"])
def test_the_gramian_of_a_large_system_and_its_derivative(turning):
    generator = np.random.default_rng(0)
    size = 70
    skew = np.triu(generator.normal(size=(size, size)), 1) / size**0.5
    matrix = 0.1 * skew + turning * (skew - skew.T) - np.diag(np.geomspace(0.05, 50, size))
    inputs = generator.normal(size=(size, 3))

    def reference(matrix):
        return scipy.linalg.solve_continuous_lyapunov(matrix, -inputs @ inputs.T)

    found, converged = covariance(matrix, inputs)
    assert converged
    np.testing.assert_allclose(found, reference(matrix), rtol=0, atol=1e-10)
    adjoint = scipy.linalg.solve_continuous_lyapunov(matrix.T, -np.eye(size))
    slope = jax.grad(lambda matrix: covariance(matrix, inputs)[0].trace())(matrix)
    np.testing.assert_allclose(slope, 2 * adjoint @ reference(matrix), rtol=0, atol=1e-6)


def test_a_derivative_without_a_value_survives_a_map_that_was_traced_before():
    def total(x):
        return (jax.vmap(lambda each: only_derivative(each**2) + 1)(x) * x).sum()

    x = jnp.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(jax.grad(jax.jit(total))(x), 1 + 2 * x**2)
