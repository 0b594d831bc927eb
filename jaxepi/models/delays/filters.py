"""Linear filters z' = Az + Bu with output Cz: the form in which delays are solved."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.numerics.arrays import Time
from jaxepi.numerics.linalg.exponential import expm

FilterState = Float[Array, "order groups"]
Signal = Float[Array, " groups"]


class FilterStep(eqx.Module):
    """The exact map of a filter over one step, for an input that is linear within it."""

    matrix: Float[Array, "groups order order+2"]

    def __call__(self, z: FilterState, before: Signal, after: Signal) -> FilterState:
        stacked = jnp.concatenate([z, before[None], after[None]])
        # With the matrix on the left, which einsum does not promise, paths stay on the last axis.
        by_group = (([2], [0]), ([0], [1]))
        return jax.lax.dot_general(self.matrix, stacked, by_group, precision="highest").T


class Filter(eqx.Module):
    """One filter per group. A constant input u holds it at `rest * u`, so B = −A·rest.

    Attributes:
        at_once: the share of the input that passes without delay, beside the `output`.
    """

    a: Float[Array, "groups order order"]
    c: Float[Array, "order groups"]
    rest: Float[Array, "order groups"]
    at_once: Float[Array, " groups"] | None = None

    def output(self, z: FilterState) -> Signal:
        return jnp.sum(self.c * z, axis=0)

    def drift(self, z: FilterState, u: Signal) -> FilterState:
        return jnp.einsum("gij,jg->ig", self.a, z - self.rest * u, precision="highest")

    def over(self, step: Time) -> FilterStep:
        """The map over a step. It is exact, so that a short delay does not force a short step."""

        def discretise(a: Array, rest: Array) -> Array:
            order = len(a)
            # The lag behind rest·u obeys e' = Ae − rest·u', and u' is constant over the step.
            generator = jnp.zeros((order + 1, order + 1)).at[:order, :order].set(a * step)
            generator = generator.at[:order, order].set(-rest)
            whole = expm(generator)
            decay, ramp = whole[:order, :order], whole[:order, order]
            return jnp.column_stack([decay, -decay @ rest - ramp, rest + ramp])

        return FilterStep(jax.vmap(discretise, (0, 1))(self.a, self.rest))


def legendre_generator(order: int) -> np.ndarray:
    """The matrix A of the filter that holds the Legendre coefficients of the last unit of time.

    The input s ago is then about Σⱼ zⱼ Pⱼ(2s − 1), and at s = 1 the transfer function is the
    [order − 1, order] Padé approximant of the delay.
    """
    i, j = np.indices((order, order))
    return (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1))


def legendre_coefficients(lags: np.ndarray, density: np.ndarray, order: int) -> np.ndarray:
    """∫ f(s) Pⱼ(2s − 1) ds for the piecewise linear f through (lags, density) in [0, 1]."""
    points, weights = piecewise_quadrature(lags, density, order // 2 + 2)
    return weights @ np.polynomial.legendre.legvander(2 * points - 1, order - 1)


def piecewise_quadrature(
    lags: np.ndarray, density: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that integrate against a piecewise linear density."""
    unit, unit_weights = np.polynomial.legendre.leggauss(nodes)
    widths = np.diff(lags)[:, None]
    points = lags[:-1, None] + widths * (unit + 1) / 2
    return points.ravel(), (widths * unit_weights / 2 * np.interp(points, lags, density)).ravel()


def beta_jacobi(fraction: float, nodes: int) -> np.ndarray:
    """T with (I + zT)⁻¹₀₀ ≈ (1 + z)^−fraction, for a fraction in (0, 1].

    A Gamma(α) variable is an exponential one times a Beta(α, 1 − α) one. T is the Jacobi matrix
    of that beta law, so this is Gauss quadrature over exponential kernels: the approximation is
    itself a density, with the first 2·nodes − 1 moments right.
    """
    # The Stieltjes continued fraction of (1 + z)^−α has these odd and even coefficients.
    k = np.arange(1, nodes)
    odd = np.append(fraction, (k + fraction) / (2 * (2 * k + 1)))
    even = (k - fraction) / (2 * (2 * k - 1))
    beside = np.sqrt(odd[:-1] * even)
    return np.diag(odd + np.append(0, even)) + np.diag(beside, 1) + np.diag(beside, -1)
