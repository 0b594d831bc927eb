"""The growth of many infected at rest, where the noise treats them all alike.

As in `floquet.py`, that noise can be divided out. The exponent is the Perron root of the infected's
Jacobian, less half of Σₖ bₖ² under Itô's convention. With its eigenvectors w and v, bₖ = wᵀBₖv has
the right gradient also in what would make the noise matrices Bₖ unlike the identity.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE, Increment
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.size import fastest_rate, group_sizes
from jaxepi.numerics.arrays import Scalar, Time, epsilon, floats, frozen
from jaxepi.numerics.linalg.perron import Pencil, spectral_radius
from jaxepi.numerics.programs.compiling import jit_once

from .floquet import Floquet

_ROUNDINGS = 1000


def _infected(dynamics: Dynamics) -> np.ndarray:
    return np.flatnonzero(dynamics.mask(dynamics.model.infected))


def _noise_on(sde: SDE, x: Vector, t: Time, few: Array, increment: Increment) -> Array:
    """Σₖ Bₖ dWₖ times a `few` infected."""
    dynamics = sde.dynamics
    infected = _infected(dynamics)

    def kick(x: Vector) -> Array:
        y = dynamics.unpack(x)
        return dynamics.pack(sde.kick(sde.channels(t, y), sde.split(increment), y))[infected]

    return jax.jvp(kick, (x,), (jnp.zeros_like(x).at[infected].set(few),))[1]


def multiplies_alike(sde: SDE, x: Vector, t: Time) -> Bool[Array, ""]:
    """Whether each motion multiplies all the infected by one number, judged by a random mixture."""
    generator = np.random.default_rng(0)
    few = floats(generator.uniform(1, 2, len(_infected(sde.dynamics))))
    factors = _noise_on(sde, x, t, few, floats(generator.uniform(1, 2, sde.noise_size))) / few
    return (jnp.abs(factors - factors[:1]) <= 100 * epsilon() * jnp.abs(factors)).all()


@jit_once
def perron_of(sde: SDE, x: Vector, lowest: Scalar) -> Floquet:
    """The exponent at the disease-free equilibrium `x`."""
    infected = _infected(sde.dynamics)

    def matrices(given: tuple[Dynamics, Vector]) -> Pencil:
        dynamics, x = given
        growth = jax.linearize(
            lambda few: dynamics.field(x.at[infected].add(few))[infected], jnp.zeros(len(infected))
        )
        return Pencil(growth[1])

    sizes = group_sizes(sde.dynamics, x)
    root = spectral_radius(matrices, (sde.dynamics, x), len(infected), sizes)
    resolved = root.resolved
    damping = floats(0)
    if sde.noise_size and sde.dynamics.model.convention == "ito":
        by_motion = jax.grad(lambda dw: root.left @ _noise_on(sde, x, 0.0, root.right, dw))
        damping = jnp.sum(by_motion(jnp.zeros(sde.noise_size)) ** 2) / 2
        resolved &= jnp.isfinite(damping)
    rounding = _ROUNDINGS * epsilon() * (fastest_rate(sde.dynamics, x) + damping)
    return Floquet(
        noiseless=jnp.full(2, root.value),
        damping=jnp.full(2, damping),
        status=first_problem((~resolved, Status.not_converged)),
        step=floats(0),
        period=floats(0),
        rounding=frozen(root.error + rounding),
        lowest=lowest,
    )
