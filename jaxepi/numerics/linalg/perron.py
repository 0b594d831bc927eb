"""Perron roots of large matrices, with their derivatives.

If Fv = ρVv and wᵀF = ρwᵀV, then wᵀFv / wᵀVv is ρ, and has its derivative while v and w are held.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.numerics.arrays import Scalar, derivative_of, epsilon, first_order_only, floats, frozen

from . import krylov
from .krylov import Operator, Vector
from .spectral import abscissa

Given = TypeVar("Given")
_RESTARTS = 300


class Pencil(NamedTuple):
    """The matrices F and V. Without V, it is the identity."""

    numerator: Operator
    denominator: Operator | None = None


class PerronRoot(NamedTuple):
    """The rightmost eigenvalue of V⁻¹F.

    Attributes:
        singular: whether V has no inverse.
        right, left: v and w, with wᵀv = 1. They are NaN unless the iteration resolved the root.
    """

    value: Scalar
    error: Scalar
    resolved: Bool[Array, ""]
    singular: Bool[Array, ""]
    right: Vector
    left: Vector


def spectral_radius(
    matrices: Callable[[Given], Pencil], given: Given, size: int, sizes: Float[Array, " groups"]
) -> PerronRoot:
    """The rightmost eigenvalue for the `matrices` of what is `given`, with a derivative in that.

    Args:
        size: the number of their rows.
        sizes: those of the groups, by which entries are scaled.
    """
    scales = jnp.tile(sizes, size // len(sizes))

    def scaled(given: Given) -> Pencil:
        def in_shares(apply: Operator) -> Operator:
            return lambda x: apply(x * scales) / scales

        numerator, denominator = matrices(given)
        return Pencil(in_shares(numerator), denominator and in_shares(denominator))

    known = scaled(frozen(given))
    pair, singular = _eigenpair(known, size, len(sizes))
    right, left = pair.right.real, pair.left.real
    moving = scaled(given)
    image = moving.denominator(right) if moving.denominator else right
    overlap = jax.lax.stop_gradient(jnp.abs(left @ image) / jnp.linalg.norm(image))
    # A matrix of zeros leaves nothing to resolve, whatever the vectors are.
    error = jnp.where(pair.residual == 0, pair.disagreement, pair.error(overlap))
    typical = jnp.abs(pair.value) + (0 if known.denominator else _typical(known.numerator, size))
    resolved = (error <= epsilon() ** 0.4 * typical) & (jnp.abs(pair.value.imag) <= error)
    divisor = jnp.where(overlap > 0, left @ image, 1)
    value = pair.value.real + derivative_of(left @ moving.numerator(right) / divisor)
    value = first_order_only(value, "the R0 or the exponent of a large model")
    missing = jnp.where(resolved, 1.0, jnp.nan)
    vectors = missing * right * scales, missing * left / scales / (left @ right)
    if size > krylov.QUICK_DENSE:
        return PerronRoot(value, error, resolved, singular, *vectors)

    def densely() -> Scalar:
        numerator, denominator = (each and jax.vmap(each, 1, 1)(jnp.eye(size)) for each in moving)
        return abscissa(
            numerator if denominator is None else jnp.linalg.solve(denominator, numerator)
        )

    value = jax.lax.cond(resolved, lambda: value, densely)
    found = jnp.isfinite(value)
    return PerronRoot(value, jnp.where(resolved, error, 0), found, ~found, *vectors)


def _typical(apply: Operator, size: int) -> Scalar:
    """About the size of a matrix's entries on its diagonal."""
    signs = 1 - 2 * (jnp.arange(size) * 0.618 % 1 < 0.5).astype(float)
    return jnp.linalg.norm(apply(signs)) / size**0.5


def _eigenpair(pencil: Pencil, size: int, groups: int) -> tuple[krylov.Eigenpair, Bool[Array, ""]]:
    """That of V⁻¹F and of V⁻ᵀFᵀ, and whether V is singular."""
    ones = jnp.ones(size)
    starts = jnp.stack([ones, ones])
    from_left = krylov.transpose(pencil.numerator, ones)
    if pencil.denominator is None:
        return krylov.rightmost(pencil.numerator, from_left, starts, _RESTARTS), jnp.array(False)
    sizes = jnp.ones(groups)
    blocks = krylov.local_blocks(pencil.denominator, size, sizes)
    system = krylov.System.of(pencil.denominator, blocks, sizes)

    def then_solved(apply: Operator, system: krylov.System) -> Operator:
        def product(x: Vector) -> Vector:
            solution, residual = system.attempt(apply(x), epsilon() ** 0.85)
            return jnp.where(residual <= epsilon() ** 0.7, solution, floats(jnp.nan))

        return product

    sides = then_solved(pencil.numerator, system), then_solved(from_left, system.transposed())
    pair = krylov.rightmost(*sides, starts, _RESTARTS)
    return pair, jnp.isnan(pair.residual) & (jnp.linalg.det(blocks) == 0).any()
