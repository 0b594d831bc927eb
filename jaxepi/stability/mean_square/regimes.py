"""The second moments of a deviation under Markov switching and Poisson events.

With Pᵢ = E[x xᵀ; the regime is i], noise matrices Bₖ with correlations ρₖₗ, and events that map x
to Mₑx at the rates λₑ,

    Pᵢ' = JᵢPᵢ + PᵢJᵢᵀ + Σₖₗ ρₖₗ BₖPᵢBₗᵀ + Σₑ λₑ(MₑPᵢMₑᵀ − Pᵢ) + Σⱼ qⱼᵢ Pⱼ

(Mao and Yuan, 2006). Where Mₑ depends on a mark, that term is its mean, and a compensator is a
part of Jᵢ. That is linear, p' = (A + vN)p, where v is the square of the noise scale. It
keeps the Pᵢ positive semidefinite, so its rightmost eigenvalue is real. Stability therefore ends
at the least v that makes A + vN singular, and 1/v is then an eigenvalue of −A⁻¹N.
"""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.jumps import FINE, Jumps, jumps_from, lacks_moment
from jaxepi.models.layout import FLOWING, Vector
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import in_each
from jaxepi.models.structure.slopes import obstacle_to_slope
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen
from jaxepi.numerics.linalg.spectral import abscissa, eigenvalues
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.roots import implicit
from jaxepi.numerics.steady import deflate
from jaxepi.stability.linear.coefficients import (
    Coefficients,
    conserved_throughout,
    linearise_at,
)
from jaxepi.stability.linear.equilibrium import around, stratonovich_drift

MAX_SIZE = 1200
"""The operator is dense. At this size its gradient takes about ten seconds."""

Matrix = Float[Array, "size size"]
Operator = Float[Array, "moments moments"]


class MomentEquation(eqx.Module):
    """p' = (noiseless + v·noise) p, for the upper triangles of all the Pᵢ."""

    noiseless: Operator
    noise: Operator
    status: Status

    def growth_rate(self, variance: Scalar) -> Scalar:
        return abscissa(self.noiseless + variance * self.noise)

    @property
    def decays(self) -> Bool[Array, ""]:
        """Whether the moments decay without the Brownian noise."""
        noiseless = frozen(self.noiseless)
        return abscissa(noiseless) < -(epsilon() ** 0.75) * jnp.abs(noiseless).max()

    def critical_scale(self) -> Scalar:
        """Infinite if there is none."""
        loop = frozen(jnp.linalg.solve(-self.noiseless, self.noise))
        gains = eigenvalues(loop)
        rounding = epsilon() ** 0.45 * jnp.abs(loop).max()
        gain = jnp.where(jnp.abs(gains.imag) <= rounding, gains.real, 0).max()
        exists = gain > rounding
        variance = implicit(lambda v: self.growth_rate(v), 1 / jnp.where(exists, gain, 1))
        return jnp.where(exists, jnp.sqrt(variance), jnp.inf)


def size(dynamics: Dynamics) -> int:
    """The number of second moments."""
    states = dynamics.layout.only(*FLOWING).size
    count = states * (states + 1) // 2
    for chain in dynamics.chains():
        count *= len(chain.generator) ** chain.slot.shape[0]
    return count


def _joint_chain(dynamics: Dynamics) -> tuple[list[State], Float[Array, "regimes regimes"]]:
    """Every combination of the chains' regimes, and the generator between them."""
    settings: list[State] = [{}]
    generator = jnp.zeros((1, 1))
    for chain in dynamics.chains():
        count = len(chain.generator)
        copies = chain.slot.shape[0]
        own = [floats(each) for each in itertools.product(range(count), repeat=copies)]
        settings = [setting | {chain.slot.key: each} for setting in settings for each in own]
        for _ in range(copies):
            earlier = jnp.kron(generator, jnp.eye(count))
            generator = earlier + jnp.kron(jnp.eye(len(generator)), chain.generator)
    return settings, generator


@jit_once
def moment_equation(dynamics: Dynamics, about: str) -> MomentEquation:
    sde, x, status = around(dynamics, about)
    settings, generator = _joint_chain(dynamics)
    systems = in_each(lambda setting: linearise_at(sde.holding(setting), x, 0.0), settings)
    conserved = conserved_throughout(frozen(systems), sde.factor)
    count = systems.gains.shape[1]
    correlation = jnp.eye(count) if sde.correlation is None else sde.correlation

    def jumps_in(setting: State) -> tuple[Array, Array]:
        """The rate of each jump, and its matrix."""

        def jump(x: Vector) -> Jumps:
            return jumps_from(dynamics.holding(setting), 0.0, dynamics.unpack(x), FINE)

        return jump(x).rates, jax.jacfwd(lambda x: jump(x).after)(x)

    def operators(linear: Coefficients, rates: Array, matrices: Array) -> tuple[Operator, Operator]:
        steps = matrices - jnp.eye(len(x))[None]
        # With D = M − 1, a jump adds DP + PDᵀ + DPDᵀ, and the last is linear in the mean of D ⊗ D.
        weighted = rates[:, None, None] * steps
        pairs = jnp.einsum("eik,ejl->ijkl", weighted, steps) if len(rates) else None
        jacobian = deflate(linear.jacobian, conserved) + weighted.sum(axis=0)
        shift = jnp.zeros_like(jacobian)
        if dynamics.model.convention == "stratonovich":
            shift = stratonovich_drift(linear.directions, linear.gains, correlation)

        def noiseless(p: Matrix) -> Matrix:
            return jacobian @ p + p @ jacobian.T + (0 if pairs is None else jnp.tensordot(pairs, p))

        def noise(p: Matrix) -> Matrix:
            fed = correlation * (linear.gains @ p @ linear.gains.T)
            return linear.directions @ fed @ linear.directions.T + shift @ p + p @ shift.T

        return _as_operator(noiseless, len(x)), _as_operator(noise, len(x))

    drifts, noises = jax.vmap(operators)(systems, *in_each(jumps_in, settings))
    shifts = jnp.where(systems.jump_strikes[..., None], jnp.abs(systems.jump_shifts), 0)
    shaken = shifts.max(initial=0) > epsilon() ** 0.5 * jnp.abs(x).max()
    switching = jnp.kron(generator.T, jnp.eye(drifts.shape[1]))
    slope = obstacle_to_slope(dynamics, x)
    return MomentEquation(
        noiseless=jax.scipy.linalg.block_diag(*drifts) + switching,
        noise=jax.scipy.linalg.block_diag(*noises),
        status=first_problem(
            (status != Status.found, status),
            (slope != Status.found, slope),
            (~systems.noise_vanishes.all() | shaken, Status.noise_persists),
            (systems.overdrawn.any(), Status.overdrawn),
            (lacks_moment(dynamics, floats(2)), Status.missing_moment),
        ),
    )


def _as_operator(function: Callable[[Matrix], Matrix], size: int) -> Operator:
    """A linear map of symmetric matrices, as a matrix on their upper triangles."""
    i, j = np.triu_indices(size)

    def on_triangle(entries: Array) -> Array:
        return function(jnp.zeros((size, size)).at[i, j].set(entries).at[j, i].set(entries))[i, j]

    return jax.vmap(on_triangle, out_axes=1)(jnp.eye(len(i)))
