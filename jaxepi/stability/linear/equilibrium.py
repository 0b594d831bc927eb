"""Linearising a model and its noise at an equilibrium, by autodiff."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.equilibria.bandwidth import warn_if_narrow
from jaxepi.equilibria.equation import equation_of
from jaxepi.equilibria.states import locate
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.size import require_dense
from jaxepi.models.structure.slopes import obstacle_to_slope
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen
from jaxepi.numerics.linalg.spectral import eigenvalues, left_null_space
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.smoothness import is_lipschitz
from jaxepi.numerics.steady import deflate, speed

LEAK = 1e-4
"""A total that a unit of noise changes by more than this is not conserved."""
_NEEDS_MATRICES = (
    "every analysis of the noise around an equilibrium, such as the exact mean square,",
    "Merge groups, or use the extinction criterion, which has no such limit.",
)


class Linearisation(eqx.Module):
    """dx = Jx dt + Σₖ uₖ(vₖ·x) dWₖ, for the deviation x of a packed state.

    Attributes:
        jacobian: J, with the zero eigenvalues of totals that the noise conserves moved left.
        conserved: orthonormal columns for those totals, padded with zeros.
        status: whether this equation exists, and describes the noise near the state.
        leaks: whether the noise changes a total that the flows conserve.
    """

    point: Vector
    jacobian: Float[Array, "size size"]
    directions: Float[Array, "size noises"]
    gains: Float[Array, "noises size"]
    correlation: Float[Array, "noises noises"] | None
    factor: Float[Array, "noises motions"] | None
    conserved: Float[Array, "size size"]
    fastest: Scalar
    status: Status
    stratonovich: bool = eqx.field(static=True)
    leaks: Bool[Array, ""] | bool = False

    @property
    def slopes(self) -> Float[Array, " noises"]:
        return jnp.sum(self.gains * self.directions.T, axis=1)

    @property
    def crossed(self) -> Float[Array, "noises noises"]:
        """vₖ·uₗ off the diagonal: how noise l changes the amplitude of noise k."""
        return self.gains @ self.directions - jnp.diag(self.slopes)

    def drift(self, variance: Scalar) -> Float[Array, "size size"]:
        """The Itô drift matrix when the noise is multiplied by √variance."""
        if not self.stratonovich:
            return self.jacobian
        shift = stratonovich_drift(self.directions, self.gains, self.correlation)
        return self.jacobian + variance * shift

    @property
    def decay(self) -> Scalar:
        """The slowest rate of decay without noise: zero or less if there is none."""
        rate = -eigenvalues(self.jacobian).real.max()
        return jnp.where(jnp.abs(rate) > epsilon() ** 0.75 * self.fastest, rate, 0)

    @property
    def settles(self) -> Status:
        """`status`, unless the moments fail to decay however weak the noise is."""
        decay = self.decay
        return first_problem(
            (self.status != Status.found, self.status),
            (self.leaks & (decay == 0), Status.changes_total),
            (decay <= 0, Status.unstable_without_noise),
        )

    @property
    def noise_rate(self) -> Scalar:
        return noise_rate(self.directions, self.gains)


def stratonovich_drift(directions: Array, gains: Array, correlation: Array | None) -> Array:
    """½ Σₖₗ ρₖₗ BₖBₗ: what Stratonovich noise adds to the drift matrix."""
    weights = jnp.eye(len(gains)) if correlation is None else correlation
    return directions @ (weights * (gains @ directions)) @ gains / 2


def noise_rate(directions: Array, gains: Array) -> Scalar:
    """The largest ‖uₖvₖᵀ‖²: a rate that is typical of the noise."""
    rates = jnp.sum(directions**2, axis=0) * jnp.sum(gains**2, axis=1)
    return jax.lax.stop_gradient(rates.max(initial=0))


def leak_through_noise(
    totals: Float[Array, "size totals"],
    directions: Float[Array, "size noises"],
    amplitudes: Float[Array, " noises"],
    gains: Float[Array, "noises size"],
    factor: Float[Array, "noises motions"] | None,
) -> Scalar:
    """How much any Brownian motion changes any of the `totals`, relative to all that it moves.

    Noises that share a motion are added first: what one takes from a total, another may return.
    """
    totals, directions, amplitudes, gains, factor = frozen(
        (totals, directions, amplitudes, gains, factor)
    )
    changes = totals.T @ directions
    terms = jnp.column_stack([amplitudes, gains])
    if factor is None:
        return jnp.abs(jnp.where((terms != 0).any(axis=1)[None], changes, 0)).max(initial=0)

    def through(weights: Float[Array, " noises"]) -> Scalar:
        own = weights[:, None] * terms
        size = jnp.abs(own).max(axis=0, keepdims=True)
        return jnp.abs(changes @ own / jnp.where(size > 0, size, 1)).max()

    return jax.lax.map(through, factor.T).max(initial=0)


def around(dynamics: Dynamics, about: str) -> tuple[SDE, Vector, Status]:
    """The equation with its noise centred on an equilibrium, and that state, packed."""
    require_dense(dynamics, *_NEEDS_MATRICES)
    located = locate(dynamics, about)
    return _centred(dynamics, about, located.x), located.x, located.status


def _centred(dynamics: Dynamics, about: str, x: Vector) -> SDE:
    pinned = any(
        getattr(noise, "about", None) not in (None, about) for noise in dynamics.model.noises
    )
    if pinned:
        return equation_of(dynamics)
    return SDE.around(dynamics, dynamics.visible(dynamics.unpack(x)))


def vanishes(function: Callable[[Vector], Array], x: Vector, towards: Array) -> Bool[Array, ""]:
    """Whether each entry of `function` is zero at `x`, and at most linear in the distance."""
    size = jnp.abs(x).max()
    reach = 1e-3 if epsilon() < 1e-10 else 1.0
    # Unequal steps keep a difference of two compartments from hiding.
    direction = towards * jnp.linspace(0.5, 1, len(x)) * reach * jnp.where(size > 0, size, 1)
    return is_lipschitz(function, x, direction)


def linearise(dynamics: Dynamics, about: str) -> Linearisation:
    require_dense(dynamics, *_NEEDS_MATRICES)
    located = locate(dynamics, about)
    return _linearise(dynamics, about, located.x, located.status)


@jit_once
def _linearise(dynamics: Dynamics, about: str, x: Vector, status: Status) -> Linearisation:
    sde = _centred(dynamics, about, x)
    jacobian = jax.jacfwd(dynamics.field)(x)
    directions = sde.directions(x)
    gains = jax.jacfwd(sde.amplitudes)(x)
    conserved = left_null_space(jacobian)
    leak = leak_through_noise(conserved, directions, sde.amplitudes(x), gains, sde.factor)
    conserved = jnp.where(leak > LEAK, 0, conserved)
    compartments = dynamics.mask(dynamics.model.compartments)
    still, point = frozen((sde, x))
    slope = obstacle_to_slope(dynamics, x)
    problem = first_problem(
        (status != Status.found, status),
        (slope != Status.found, slope),
        (~vanishes(still.amplitudes, point, jnp.ones(len(x))), Status.noise_persists),
    )
    return Linearisation(
        point=x,
        jacobian=deflate(jacobian, conserved),
        directions=directions,
        gains=gains,
        correlation=sde.correlation,
        factor=sde.factor,
        conserved=conserved,
        fastest=floats(speed(jacobian[compartments][:, compartments])),
        status=problem,
        stratonovich=dynamics.model.convention == "stratonovich",
        leaks=leak > LEAK,
    )


def checked_linearisation(dynamics: Dynamics, about: str) -> Linearisation:
    """`linearise`, with a warning if a delay's filter is too coarse for that state."""
    linear = linearise(dynamics, about)
    if dynamics.delayed:
        warn_if_narrow(dynamics, dynamics.unpack(linear.point))
    return linear
