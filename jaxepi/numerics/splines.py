"""Cubic splines whose knots and values can both be differentiated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def second_derivatives(
    knots: Float[Array, " knots"], values: Float[Array, "knots columns"], *, periodic: bool
) -> Float[Array, "knots columns"]:
    """The spline's second derivative at each knot, which makes its slope continuous.

    A natural spline has none at its ends. A periodic one's last knot repeats its first.
    """
    widths = jnp.diff(knots)
    slopes = jnp.diff(values, axis=0) / widths[:, None]
    pieces = len(widths)
    # Row i matches the slopes on both sides of knot i, as if the last piece came before the first.
    earlier = jnp.roll(widths, 1)
    identity = jnp.eye(pieces)
    matrix = (
        2 * (earlier + widths)[:, None] * identity
        + earlier[:, None] * jnp.roll(identity, -1, axis=1)
        + widths[:, None] * jnp.roll(identity, 1, axis=1)
    )
    bends = 6 * (slopes - jnp.roll(slopes, 1, axis=0))
    if not periodic:
        matrix = matrix.at[0].set(identity[0])
        bends = bends.at[0].set(0)
    solved = jnp.matmul(_inverse(matrix), bends, precision="highest")
    return jnp.concatenate([solved, solved[:1]])


@jax.custom_jvp
def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Its derivative takes only products, which a kernel can do for each path.

    The matrix is diagonally dominant, so its inverse is as accurate as a solve.
    """
    return jnp.linalg.inv(matrix)


@_inverse.defjvp
def _change_of_inverse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
