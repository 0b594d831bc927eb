"""The exact mean-square threshold and growth rate of a linearisation.

Every noise matrix has rank one, Bₖ = uₖvₖᵀ. The second moment therefore decays exactly when J is
stable and ρ(G) < 1, where Gₖₗ = ∫₀^∞ (vₖ·exp(Jt)uₗ)² dt is the variance that channel l feeds to
channel k. This is m × m, where the Kronecker form J⊕J + Σ Bₖ⊗Bₖ is d² × d².
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen
from jaxepi.numerics.linalg.gramian import gramian
from jaxepi.numerics.linalg.spectral import abscissa, eigenvalues
from jaxepi.numerics.roots import first_root, implicit
from jaxepi.stability.linear.equilibrium import Linearisation

MAX_CORRELATED = 64
"""G has a row for each pair of correlated noises, or of flows that share a Brownian motion."""


def loop_gain(
    linear: Linearisation, drift: Array, spectrum: Array | None = None, value_only: bool = False
) -> tuple[Scalar, Bool[Array, ""]]:
    """ρ(G) for this drift matrix, and whether it was found: the drift must be stable.

    The last two arguments are those of `gramian`.
    """
    gains = linear.gains
    correlation = linear.correlation
    count = len(gains)
    if correlation is not None and count > MAX_CORRELATED:
        raise InputError(
            f"the exact method takes up to {MAX_CORRELATED} correlated noises, and there are "
            f"{count}. Use the method 'simulation'."
        )

    def square(coefficient: Array) -> Array:
        # Two real products take a fifth of the time of a complex one.
        h = gains @ coefficient.real
        if jnp.iscomplexobj(coefficient):
            h = jax.lax.complex(h, gains @ coefficient.imag)
        if correlation is None:
            return h.real**2 + h.imag**2
        # Correlated channels pass on covariances too, so G has a row for each pair of them.
        i, j = np.triu_indices(count)
        both = h[np.ix_(i, i)] * h[np.ix_(j, j)].conj() + h[np.ix_(i, j)] * h[np.ix_(j, i)].conj()
        return both.real * (correlation[i, j] * floats(np.where(i == j, 0.5, 1)))[None]

    matrix, converged = gramian(
        drift, linear.directions, square, spectrum=spectrum, value_only=value_only
    )
    return abscissa(matrix), converged


def critical_scale(linear: Linearisation) -> tuple[Scalar, Bool[Array, ""]]:
    """The noise scale at which the second moment stops decaying (∞ if none), and convergence."""
    if not len(linear.gains):
        return floats(0), jnp.array(True)
    gain, converged = loop_gain(linear, linear.jacobian)
    if not linear.stratonovich:
        return gain**-0.5, converged

    def excess(system: Linearisation, variance: Scalar) -> Scalar:
        gain, stable = loop_gain(system, system.drift(variance))
        return jnp.where(stable, 1 - 2 / (1 + variance * gain), 1)

    # Here the drift moves with the noise, so the scale is a root. Itô's gives its order of size.
    still, ito = frozen((linear, 1 / gain))
    root = first_root(
        lambda variance: excess(still, variance),
        floats(0),
        lambda count: ito / 4 * 1.5**count,
        jnp.where(converged & jnp.isfinite(ito), 40, 0),
    )
    variance = implicit(lambda variance: excess(linear, variance), root.value)
    return jnp.where(root.found, jnp.sqrt(variance), jnp.inf), converged


def growth_rate(linear: Linearisation, scale: Scalar) -> Scalar:
    """lim (1/t) log E|x|² at `scale` times the noise: the shift of J that makes ρ(G) = 1."""
    drift = linear.drift(scale**2)
    floor = 2 * abscissa(drift)
    if not len(linear.gains):
        return floor

    spectrum = eigenvalues(drift)

    def slack(parts: tuple[Linearisation, Array, Scalar], rate: Scalar, still: bool) -> Scalar:
        system, drift, scale = parts
        moved = spectrum - frozen(rate / 2).astype(spectrum.dtype)
        gain, converged = loop_gain(system, drift - rate / 2 * jnp.eye(len(drift)), moved, still)
        return jnp.where(converged, 1 / jnp.maximum(scale**2 * gain, 1e-6) - 1, -1)

    parts = linear, drift, scale
    still, lowest = frozen((parts, floor))
    push = still[2] ** 2 * linear.noise_rate
    low = lowest + epsilon() ** 0.55 * (linear.fastest + jnp.abs(lowest))

    root = first_root(
        lambda rate: slack(still, rate, True),
        low,
        lambda count: low + jnp.where(count == 0, 0, push * 2 ** (count - 1)),
        60,
    )

    def raised() -> Scalar:
        rate = implicit(lambda rate: slack(parts, rate, False), root.value)
        return jnp.where(root.found, rate, jnp.nan)

    # Where the noise does not reach the slowest mode, that mode can still set the rate.
    return jax.lax.cond(root.trials == 1, lambda: floor, raised)
