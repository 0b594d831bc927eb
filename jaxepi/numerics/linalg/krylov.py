"""Linear algebra on matrices that are known only by their products with vectors.

A vector here holds the same few entries for each of many groups, entry by entry. Most of a matrix
then lies in small blocks within the groups, and inverting those is a good preconditioner.

The solvers of JAX and Lineax orthogonalise against a whole basis however little of it is filled,
and neither has one for eigenvalues. Both methods here share one Arnoldi step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxepi.numerics.arrays import Scalar, epsilon, floats, nan_unless

Vector = Float[Array, " size"]
Operator = Callable[[Vector], Vector]
Blocks = Float[Array, "groups entries entries"]

QUICK_DENSE = 1200
"""Where iteration fails, a matrix with at most so many rows is formed after all."""
_BASIS = 30
_KEPT = 10
"""So many Ritz vectors survive a restart."""
_SOLVE_RESTARTS = 40
_PROBES = 4


def local_blocks(apply: Operator, size: int, sizes: Float[Array, " groups"]) -> Blocks:
    """About the blocks within the groups, whose entries are of these `sizes`.

    All groups are probed at once, with random signs, so that their effects on each other mostly
    cancel (Bekas, Kokiopoulou and Saad, 2007). Without such effects the blocks are exact.
    """
    entries = size // len(sizes)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(sizes)))
    probes = floats(signs) * sizes[None]

    def column(index: Int[Array, ""]) -> Float[Array, "entries groups"]:
        probe = probes[index % _PROBES][None]
        moved = jnp.arange(entries, dtype=index.dtype)[:, None] == index // _PROBES
        return apply(jnp.where(moved, probe, 0).ravel()).reshape(entries, -1) / probe

    columns = jax.lax.map(column, jnp.arange(entries * _PROBES, dtype=jnp.int32))
    return columns.reshape(entries, _PROBES, entries, -1).mean(axis=1).T


class System(NamedTuple):
    """A matrix with what it takes to solve it.

    Attributes:
        inverses: those of its `local_blocks`.
        sizes: those of the groups. An error in each counts in proportion to that.
    """

    apply: Operator
    inverses: Blocks
    sizes: Float[Array, " groups"]

    @classmethod
    def of(cls, apply: Operator, blocks: Blocks, sizes: Float[Array, " groups"]) -> "System":
        inverses = jnp.linalg.inv(jax.lax.stop_gradient(blocks))
        sound = jnp.isfinite(inverses).all(axis=(1, 2), keepdims=True)
        return cls(apply, jnp.where(sound, inverses, jnp.eye(blocks.shape[1])[None]), sizes)

    def transposed(self) -> "System":
        like = jnp.zeros(self.inverses.shape[0] * self.inverses.shape[1])
        return System(transpose(self.apply, like), self.inverses.mT, 1 / self.sizes)

    def attempt(self, right: Vector, tolerance: float) -> tuple[Vector, Scalar]:
        """The solution by restarted GMRES, and its relative residual. It has no derivative."""
        entries = self.inverses.shape[1]
        scales = jnp.tile(self.sizes, entries)
        by_entry = jnp.moveaxis(self.inverses, 0, -1)

        def unscaled(z: Vector) -> Vector:
            return (by_entry * (z * scales).reshape(1, entries, -1)).sum(axis=1).ravel()

        z, residual = _gmres(lambda z: self.apply(unscaled(z)) / scales, right / scales, tolerance)
        return unscaled(z), residual

    def solve(self, right: Vector) -> Vector:
        """The solution, which has derivatives, or NaN if the iteration fails."""

        def by(system: System) -> Callable[[Operator, Vector], Vector]:
            def solved(apply: Operator, right: Vector) -> Vector:
                x, residual = system._replace(apply=apply).attempt(right, epsilon() ** 0.8)
                return nan_unless(residual <= epsilon() ** 0.5, x)

            return solved

        flipped = self._replace(inverses=self.inverses.mT, sizes=1 / self.sizes)
        return jax.lax.custom_linear_solve(self.apply, right, by(self), by(flipped))


def transpose(apply: Operator, like: Vector) -> Operator:
    pull = jax.linear_transpose(apply, like)
    return lambda vector: pull(vector)[0]


class _Arnoldi(NamedTuple):
    """A V[:steps] = V[:steps + 1] H, with the orthonormal vectors V as the rows of `basis`."""

    basis: Array
    projection: Array
    steps: Array

    @classmethod
    def starting(cls, vector: Vector) -> "_Arnoldi":
        basis = jnp.zeros((_BASIS + 1, len(vector))).at[0].set(_unit(vector))
        return cls(basis, jnp.zeros((_BASIS + 1, _BASIS)), jnp.int32(0))

    def extended(self, apply: Operator, passes: int) -> "_Arnoldi":
        basis, projection, count = self

        def remove(turn: Array, parts: tuple[Vector, Array]) -> tuple[Vector, Array]:
            rest, column = parts
            row = turn % (count + 1)
            share = basis[row] @ rest
            return rest - share * basis[row], column.at[row].add(share)

        image = apply(basis[count])
        rest, column = jax.lax.fori_loop(
            jnp.int32(0), passes * (count + 1), remove, (image, jnp.zeros(_BASIS + 1))
        )
        column = column.at[count + 1].set(jnp.linalg.norm(rest))
        return _Arnoldi(
            basis.at[count + 1].set(_unit(rest)), projection.at[:, count].set(column), count + 1
        )


def _unit(vector: Vector) -> Vector:
    length = jnp.linalg.norm(vector)
    return vector / jnp.where(length > 0, length, 1)


def _gmres(apply: Operator, right: Vector, tolerance: float) -> tuple[Vector, Scalar]:
    size = jnp.linalg.norm(right)

    def cycle(state: tuple[Vector, Vector, Scalar, Array]) -> tuple[Vector, Vector, Scalar, Array]:
        x, residual, _, restarts = state
        length = jnp.linalg.norm(residual)

        # If uᵀH = 0 and u₀ = 1, the least residual so far is `length`/|u|.
        def unfinished(inner: tuple[_Arnoldi, Array]) -> Bool[Array, ""]:
            arnoldi, null = inner
            return (arnoldi.steps < _BASIS) & (length > tolerance * size * jnp.linalg.norm(null))

        def extend(inner: tuple[_Arnoldi, Array]) -> tuple[_Arnoldi, Array]:
            arnoldi = inner[0].extended(apply, passes=1)
            column = arnoldi.projection[:, arnoldi.steps - 1]
            return arnoldi, inner[1].at[arnoldi.steps].set(
                -inner[1] @ column / column[arnoldi.steps]
            )

        first = jnp.eye(_BASIS + 1)[0]
        arnoldi, _ = jax.lax.while_loop(unfinished, extend, (_Arnoldi.starting(residual), first))
        weights = jnp.linalg.lstsq(jnp.nan_to_num(arnoldi.projection), length * first)[0]
        x = x + weights @ arnoldi.basis[:-1]
        return x, right - apply(x), length, restarts + 1

    def improves(state: tuple[Vector, Vector, Scalar, Array]) -> Bool[Array, ""]:
        length = jnp.linalg.norm(state[1])
        return (
            (length > tolerance * size) & (length < 0.95 * state[2]) & (state[3] < _SOLVE_RESTARTS)
        )

    start = jnp.zeros_like(right), right, floats(jnp.inf), jnp.int32(0)
    x, residual, _, _ = jax.lax.while_loop(improves, cycle, start)
    return x, jnp.linalg.norm(residual) / jnp.where(size == 0, 1, size)


class Eigenpair(NamedTuple):
    """An eigenvalue with unit vectors for it, of a matrix and of its counterpart from the left.

    Attributes:
        residual: the larger of their two.
        disagreement: between the values that the two iterations found.
    """

    value: Complex[Array, ""]
    right: Complex[Array, " size"]
    left: Complex[Array, " size"]
    residual: Scalar
    disagreement: Scalar

    def error(self, overlap: Scalar | None = None) -> Scalar:
        """A bound on the value's error, to first order. `overlap` is the cosine of the vectors.

        It is large for a matrix far from normal, as a one-way chain of equal groups gives.
        """
        overlap = jnp.abs(self.left @ self.right) if overlap is None else overlap
        return jnp.maximum(self.residual / overlap, self.disagreement)


def rightmost(
    apply: Operator,
    from_left: Operator,
    starts: Float[Array, "2 size"],
    restarts: int,
    without_zeros: bool = False,
) -> Eigenpair:
    """The eigenvalue with the largest real part, and an imaginary part of zero or more.

    This is Arnoldi's method with thick restarts (Morgan, 1996). Nothing may be differentiated.

    Args:
        from_left: a matrix with the same eigenvalues, whose eigenvectors count as left ones.
        starts: for the two iterations. One above zero suits the Perron root.
        restarts: the most that each may take.
        without_zeros: eigenvalues of zero, as conserved totals give, are passed over.
    """

    def side(given: tuple[Array, Vector]) -> tuple[Array, Array, Array]:
        is_left, start = given
        return _one_side(
            lambda x: jax.lax.cond(is_left, from_left, apply, x), start, restarts, without_zeros
        )

    values, vectors, residuals = jax.lax.map(side, (jnp.array([False, True]), starts))
    right, left = vectors
    return Eigenpair(values[0], right, left, residuals.max(), jnp.abs(values[0] - values[1]))


class _Ritz(NamedTuple):
    """The eigenvalues of a projection from the rightmost on, and the residual of that one."""

    values: Array
    vectors: Array
    residual: Scalar


def _one_side(
    apply: Operator, start: Vector, restarts: int, without_zeros: bool
) -> tuple[Array, Array, Scalar]:
    aim = epsilon() ** 0.75

    def can_grow(arnoldi: _Arnoldi) -> Bool[Array, ""]:
        last = jnp.linalg.norm(arnoldi.projection[arnoldi.steps])
        closed = (arnoldi.steps > 0) & ~(last > aim * jnp.abs(arnoldi.projection).max())
        return (arnoldi.steps < _BASIS) & ~closed

    def cycle(state: tuple[_Arnoldi, _Ritz, Array]) -> tuple[_Arnoldi, _Ritz, Array]:
        arnoldi, ritz, count = state
        arnoldi = jax.lax.cond(count > 0, _restarted, lambda same, _: same, arnoldi, ritz)
        arnoldi = jax.lax.while_loop(can_grow, lambda each: each.extended(apply, 2), arnoldi)
        return arnoldi, _ritz(arnoldi, without_zeros), count + 1

    def unfinished(state: tuple[_Arnoldi, _Ritz, Array]) -> Bool[Array, ""]:
        arnoldi, ritz, count = state
        rough = ritz.residual > aim * jnp.abs(arnoldi.projection).max()
        return (count == 0) | (rough & (arnoldi.steps == _BASIS) & (count <= restarts))

    blank = _Ritz(jnp.zeros(_BASIS, complex), jnp.zeros((_BASIS, _BASIS), complex), floats(0))
    first = _Arnoldi.starting(start), blank, jnp.int32(0)
    arnoldi, ritz, _ = jax.lax.while_loop(unfinished, cycle, first)
    weights = ritz.vectors[:, 0]
    vector = jax.lax.complex(weights.real @ arnoldi.basis[:-1], weights.imag @ arnoldi.basis[:-1])
    finite = jnp.isfinite(arnoldi.projection).all()
    return ritz.values[0], vector, nan_unless(finite, ritz.residual)


def _ritz(arnoldi: _Arnoldi, without_zeros: bool) -> _Ritz:
    projection = jnp.nan_to_num(arnoldi.projection, posinf=0, neginf=0)
    size = jnp.abs(projection).max()
    used = jnp.arange(_BASIS, dtype=jnp.int32) < arnoldi.steps
    # The part that is not filled gets eigenvalues far to the left.
    unused = jnp.diag(jnp.where(used, 0, -2 * _BASIS * jnp.where(size > 0, size, 1)))
    values, vectors = jnp.linalg.eig(jnp.where(used[:, None], projection[:-1], 0) + unused)
    passed_over = without_zeros & (jnp.abs(values) <= epsilon() ** 0.55 * size)
    order = jnp.lexsort((-values.imag, jnp.where(passed_over, jnp.inf, -values.real)))
    values, vectors = values[order], vectors[:, order]
    last = projection[arnoldi.steps]
    residual = jnp.hypot(last @ vectors[:, 0].real, last @ vectors[:, 0].imag)
    return _Ritz(values, vectors, residual)


def _restarted(arnoldi: _Arnoldi, ritz: _Ritz) -> _Arnoldi:
    """A full basis, cut down to the span of its rightmost Ritz vectors and its last vector."""
    # A complex pair is kept whole, as its real and its imaginary part.
    count = jnp.int32(_KEPT) + (ritz.values[_KEPT - 1].imag > 0).astype(jnp.int32)
    spanning = jnp.where(ritz.values.imag[None] < 0, ritz.vectors.imag, ritz.vectors.real)
    kept = jnp.arange(_KEPT + 1, dtype=jnp.int32) < count
    q = jnp.where(kept[None], jnp.linalg.qr(spanning[:, : _KEPT + 1])[0], 0)
    basis = jnp.zeros_like(arnoldi.basis).at[: _KEPT + 1].set(q.T @ arnoldi.basis[:-1])
    corner = (slice(_KEPT + 1),) * 2
    projection = (
        jnp.zeros_like(arnoldi.projection).at[corner].set(q.T @ arnoldi.projection[:-1] @ q)
    )
    return _Arnoldi(
        basis=basis.at[count].set(arnoldi.basis[-1]),
        projection=projection.at[count, : _KEPT + 1].set(arnoldi.projection[-1] @ q),
        steps=count,
    )
