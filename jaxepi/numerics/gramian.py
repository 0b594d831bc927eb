"""Integrals of exp(Jt) U Uᵀ exp(Jᵀt), by the ADI iteration with the eigenvalues as shifts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .arrays import epsilon
from .loops import repeat
from .spectral import eigenvalues

_MAX_SHIFTS = 384
"""Caps the work for large systems, whose eigenvalues cluster and are removed many at a time."""
_CHUNK = 24
"""The shifts that reverse mode stores together. Two levels of them cover the most there can be."""
_MOST_REDUCTION = 1e-4
"""A shift is credited with no more, so that a repeated or inexact eigenvalue is taken again."""


class _Iteration(NamedTuple):
    """The integral so far, what is left of U, and the log of what is left of each eigenvalue."""

    total: Array
    residual: Array
    log_remaining: Array


def gramian(
    jacobian: Float[Array, "size size"],
    inputs: Float[Array, "size inputs"],
    square: Callable[[Complex[Array, "size inputs"]], Array],
) -> tuple[Array, Bool[Array, ""]]:
    """∫₀^∞ square(exp(Jt) U) dt for a real quadratic `square`, and whether it converged.

    The iteration expands exp(Jt) U in an orthonormal basis of damped oscillations, so the
    integral is a sum over the coefficients. Each shift removes one eigenvalue, so in exact
    arithmetic it ends within `size` steps, defective or not; taking the least reduced
    eigenvalue next usually ends it far sooner. It needs only linear solves.
    """
    spectrum = eigenvalues(jacobian)
    stable = (spectrum.real < 0).all()
    matrix = jacobian.astype(spectrum.dtype)
    identity = jnp.eye(len(matrix), dtype=spectrum.dtype)
    # What is left of the integral is quadratic in the residual.
    negligible = epsilon() ** 0.6 * jnp.abs(jax.lax.stop_gradient(inputs)).max()

    def unfinished(state: _Iteration) -> Bool[Array, ""]:
        return jnp.abs(jax.lax.stop_gradient(state.residual)).max() > negligible

    def remove_eigenvalue(state: _Iteration) -> _Iteration:
        shift = spectrum[jnp.argmax(state.log_remaining)]
        solved = jnp.linalg.solve(matrix + shift.conj() * identity, state.residual)
        weight = -2 * shift.real
        reduction = jnp.abs((spectrum - shift) / (spectrum + shift.conj()))
        return _Iteration(
            total=state.total + weight * square(solved),
            residual=state.residual + weight.astype(solved.dtype) * solved,
            log_remaining=state.log_remaining + jnp.log(jnp.maximum(reduction, _MOST_REDUCTION)),
        )

    def advance(state: _Iteration, _: Array) -> _Iteration:
        return jax.lax.cond(stable & unfinished(state), remove_eigenvalue, lambda same: same, state)

    residual = inputs.astype(spectrum.dtype)
    start = _Iteration(
        total=jnp.zeros_like(square(residual)),
        residual=residual,
        log_remaining=jnp.zeros(len(matrix)),
    )
    # About four shifts for each eigenvalue, since a computed one is not removed exactly.
    most = min(16 * (2 + len(matrix) // 4), _MAX_SHIFTS)
    end = repeat(advance, start, most, most, chunk=_CHUNK)
    return end.total, stable & ~unfinished(end) & jnp.isfinite(end.total).all()
