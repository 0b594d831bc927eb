"""Integrals of exp(Jt) U Uᵀ exp(Jᵀt), by the ADI iteration with the eigenvalues as shifts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxepi.numerics.arrays import Scalar, epsilon, floats
from jaxepi.numerics.loops import repeat

from .spectral import eigenvalues

_MAX_SHIFTS = 384
"""Caps the work for large systems, whose eigenvalues cluster and are removed many at a time."""
_CHUNK = 24
"""The shifts that reverse mode stores together. Two levels of them cover the most there can be."""
_MOST_REDUCTION = 1e-4
"""A shift is credited with no more, so that a repeated or inexact eigenvalue is taken again."""
_LARGE = 64
"""From this size on, eigenvalues near the real axis are first reduced in real arithmetic. That
takes a sixth of the time for each shift, but is a second loop to compile."""
_REAL_SHIFTS = 40
_SPARE_REDUCTION = -5.0
"""The log of an extra reduction, since the residual lags if eigenvectors are not orthogonal."""


class _Iteration(NamedTuple):
    """The integral so far, the residual of U and its size, and the log of each mode's remainder."""

    total: Array
    residual: Array
    size: Scalar
    log_remaining: Array


def gramian(
    jacobian: Float[Array, "size size"],
    inputs: Float[Array, "size inputs"],
    square: Callable[[Inexact[Array, "size inputs"]], Array],
    *,
    spectrum: Complex[Array, " size"] | None = None,
    value_only: bool = False,
) -> tuple[Array, Bool[Array, ""]]:
    """∫₀^∞ square(exp(Jt) U) dt for a real quadratic `square`, and whether it converged.

    The iteration expands exp(Jt) U in an orthonormal basis of damped oscillations, so the
    integral is a sum over the coefficients. Each shift removes one eigenvalue, so in exact
    arithmetic it ends within `size` steps, defective or not; taking the least reduced
    eigenvalue next usually ends it far sooner. It needs only linear solves.

    Args:
        spectrum: the eigenvalues of J, if they are known.
        value_only: it will not be differentiated, and so may end sooner.
    """
    values = eigenvalues(jacobian) if spectrum is None else spectrum
    stable = (values.real < 0).all()
    # What is left of the integral is quadratic in the residual, but of its derivative only linear.
    share = epsilon() ** (0.45 if value_only else 0.6)
    negligible = share * jnp.abs(jax.lax.stop_gradient(inputs)).max()

    def with_residual(state: _Iteration) -> _Iteration:
        return state._replace(size=jnp.abs(jax.lax.stop_gradient(state.residual)).max())

    def shifted(state: _Iteration, shift: Array) -> _Iteration:
        identity = jnp.eye(len(jacobian), dtype=shift.dtype)
        matrix = jacobian.astype(shift.dtype) + shift.conj() * identity
        solved = jnp.linalg.solve(matrix, state.residual)
        weight = -2 * shift.real
        pole = shift.astype(values.dtype)
        reduction = jnp.abs((values - pole) / (values + pole.conj()))
        following = state._replace(
            total=state.total + weight * square(solved),
            residual=state.residual + weight.astype(solved.dtype) * solved,
            log_remaining=state.log_remaining + jnp.log(jnp.maximum(reduction, _MOST_REDUCTION)),
        )
        return with_residual(following)

    def by_real_shift(state: _Iteration, _: Array) -> _Iteration:
        left = jnp.where(jnp.abs(values.imag) < -values.real, state.log_remaining, -jnp.inf)
        shift = -jnp.abs(values[jnp.argmax(left)])
        helps = left.max() > jnp.log(share) + _SPARE_REDUCTION
        wanted = stable & helps & (state.size > negligible)
        return jax.lax.cond(wanted, lambda state: shifted(state, shift), lambda same: same, state)

    def by_eigenvalue(state: _Iteration, _: Array) -> _Iteration:
        shift = values[jnp.argmax(state.log_remaining)]
        wanted = stable & (state.size > negligible)
        return jax.lax.cond(wanted, lambda state: shifted(state, shift), lambda same: same, state)

    state = _Iteration(
        total=jnp.zeros_like(square(inputs)),
        residual=inputs,
        size=floats(0),
        log_remaining=jnp.zeros(len(jacobian)),
    )
    state = with_residual(state)

    def finish(state: _Iteration) -> tuple[Array, Scalar]:
        # About four shifts for each eigenvalue, since a computed one is not removed exactly.
        most = min(16 * (2 + len(jacobian) // 4), _MAX_SHIFTS)
        state = state._replace(residual=state.residual.astype(values.dtype))
        end = repeat(by_eigenvalue, state, most, most, chunk=_CHUNK)
        return end.total, end.size

    if len(jacobian) < _LARGE:
        total, size = finish(state)
    else:
        state = repeat(by_real_shift, state, _REAL_SHIFTS, _REAL_SHIFTS, chunk=_REAL_SHIFTS)
        done = ~(stable & (state.size > negligible))
        total, size = jax.lax.cond(done, lambda state: (state.total, state.size), finish, state)
    return total, stable & ~(size > negligible) & jnp.isfinite(total).all()
