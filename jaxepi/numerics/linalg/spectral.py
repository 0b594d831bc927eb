"""The rightmost eigenvalue of a matrix, with a derivative that survives repeated eigenvalues."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxepi.numerics.arrays import Scalar, epsilon

# The contour is a circle whose radius is a sixth of the gap to the next eigenvalue. The trapezoidal
# rule then errs by 6⁻¹⁶, or 4·10⁻¹³.
_GAP_OVER_RADIUS = 6
_CONTOUR_NODES = 16


def reachable(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether a chain of links, which may be empty, leads from i to j."""
    size = len(linked)
    reach = linked | jnp.eye(size, dtype=bool)
    for _ in range(math.ceil(math.log2(max(size, 2)))):
        paths = reach.astype(jnp.float32)
        reach = paths @ paths > 0
    return reach


def communicating(matrix: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether i and j reach each other in the graph of the matrix's non-zero entries."""
    reach = reachable(matrix != 0)
    return reach & reach.T


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """All eigenvalues, without a derivative. A matrix that is not finite gives NaN.

    One-way links between blocks do not move eigenvalues, but between identical blocks they
    form Jordan chains that cost most of the digits. They are dropped first.
    """
    matrix = jax.lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    values = jnp.linalg.eigvals(jnp.where(communicating(matrix) & finite, matrix, 0))
    return jnp.where(finite, values, jnp.nan)


@jax.custom_jvp
def abscissa(matrix: Float[Array, "n n"]) -> Scalar:
    """The largest real part of an eigenvalue: the spectral radius, for a non-negative matrix.

    The derivative is tr(P dA)/tr(P), with P the spectral projector on that eigenvalue. Where
    it is repeated, this is the derivative of the mean of its copies, which is the true one for
    any change that keeps them equal.
    """
    return matrix[0, 0] if len(matrix) == 1 else eigenvalues(matrix).real.max()


@abscissa.defjvp
def _abscissa_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,) = primals
    (change,) = tangents
    if len(matrix) == 1:
        return abscissa(matrix), change[0, 0]
    values = eigenvalues(matrix)
    projector = _mean_projector(matrix, values, values[jnp.argmax(values.real)])
    return abscissa(matrix), jnp.sum(projector.real.T * change)


@jax.custom_jvp
def as_eigenvalue(matrix: Float[Array, "n n"], value: Complex[Array, ""]) -> Complex[Array, ""]:
    """`value`, a known eigenvalue of `matrix`, with its derivative as in `abscissa`."""
    return value


@as_eigenvalue.defjvp
def _as_eigenvalue_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    matrix, value = primals
    change, _ = tangents
    values = eigenvalues(matrix)
    projector = _mean_projector(matrix, values, values[jnp.argmin(jnp.abs(values - value))]).T
    slope = jax.lax.complex(jnp.sum(projector.real * change), jnp.sum(projector.imag * change))
    return as_eigenvalue(matrix, value), slope


def _mean_projector(
    matrix: Float[Array, "n n"], values: Complex[Array, " n"], top: Complex[Array, ""]
) -> Complex[Array, "n n"]:
    """P/tr(P) for `top` among the eigenvalues, as a contour integral that needs no eigenvectors."""
    size = jnp.abs(values).max()
    size = jnp.where(size > 0, size, 1)
    distance = jnp.abs(values - top)
    # Eigenvalues that differ only by rounding are copies of one, and lie inside the contour.
    distinct = distance > 1e2 * epsilon() ** 0.75 * size
    radius = jnp.where(distinct, distance, size).min() / _GAP_OVER_RADIUS
    nodes = jnp.arange(_CONTOUR_NODES).astype(top.dtype) + 0.5
    offsets = radius.astype(top.dtype) * jnp.exp(2j * jnp.pi * nodes / _CONTOUR_NODES)
    identity = jnp.eye(len(matrix), dtype=top.dtype)
    shifted = top * identity - matrix.astype(top.dtype)

    # Around a real eigenvalue, the lower half of the circle mirrors the upper one.
    mirrored = top.imag == 0

    def add(total: Array, offset: Array) -> tuple[Array, None]:
        def term() -> Array:
            return total + offset * jnp.linalg.inv(shifted + offset * identity)

        return jax.lax.cond(mirrored & (offset.imag < 0), lambda: total, term), None

    projector, _ = jax.lax.scan(add, jnp.zeros_like(identity), offsets)
    projector = jnp.where(mirrored, projector + projector.conj(), projector)
    return projector / jnp.trace(projector)


def left_null_space(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Orthonormal columns u with uᵀA = 0, padded with zero columns. No derivative."""
    matrix = jax.lax.stop_gradient(jnp.nan_to_num(matrix, posinf=0, neginf=0))
    # Rows are scaled to one size, or a slow process beside a fast one would pass for none.
    rows = jnp.abs(matrix).max(axis=1, keepdims=True)
    rows = jnp.where(rows > 0, rows, 1)
    vectors, singular, _ = jnp.linalg.svd(matrix / rows)
    null = singular[::-1] < epsilon() ** 0.8 * jnp.maximum(singular[0], 1)
    basis, _ = jnp.linalg.qr(vectors[:, ::-1] / rows)
    return jnp.where(null[None, :], basis, 0)
