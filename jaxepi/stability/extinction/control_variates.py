"""Numbers with a long-run mean of zero along a disease-free path, from Itô's formula.

For a function f of one compartment, with drift b and variance a, the mean of Lf = b f′ + ½ a f″ is
zero in the long run, since that of f stands still. Where some such sum is near the growth rate,
what is left of it is near a constant, and little remains of the errors from sampling, from the step
and from the start.

That needs f to be tame. A bounded function is, and so is a logarithm if the population is held in
check. A power is tame only if its mean is finite and the noise grows no faster than the
compartment: under dS = (A − μS) dt + σS² dW, the mean of S is less than A/μ.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import Scalar, Time, floats
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.numerics.programs.compiling import shapes_of

MOST_CONTROLS = 32
"""Each control costs the regression some precision, so many compartments get few each."""
_FAR = 1e4
"""At this multiple of the usual size only the leading power is left, yet float32 holds it."""
_SLACK = 0.1
"""A power that is measured that far out is taken for a whole one within this."""

ByEntry = Float[Array, " entries"]


class Tails(NamedTuple):
    """How a model behaves where the uninfected are very many.

    Attributes:
        drift_power, noise_power: the power of their number with which the growth rate of a few
            infected rises, through its drift and through its noise.
        own_power: that with which their own noise rises.
        growth: the rate at which they grow without noise. It is negative if they are pulled back.
        variance: the largest that their noise has, relative to their square.
    """

    drift_power: Scalar
    noise_power: Scalar
    own_power: Scalar
    growth: Scalar
    variance: Scalar

    @classmethod
    def of(cls, sde: SDE, x: Vector, t: Time) -> "Tails":
        dynamics = sde.dynamics
        infected = dynamics.mask(dynamics.model.infected)
        present = (x != 0) | dynamics.mask(dynamics.model.signed)
        ray = jnp.where(present, _FAR * usual_sizes(x), 0)

        def look(far: Vector) -> tuple[Array, Scalar, Scalar]:
            jacobian = jax.jacfwd(dynamics.field)(far, t)
            gains = jax.jacfwd(lambda x: sde.diffusion(t, x)[infected])(far)[..., infected]
            variances = jnp.sum(sde.diffusion(t, far) ** 2, axis=1)
            rising = [
                jnp.abs(eigenvalues(jacobian[infected][:, infected])).max(),
                jnp.sum(gains**2),
                jnp.sqrt(variances.max()),
            ]
            # A compartment that stays empty, as the recovered do, has no say.
            filled = present | (dynamics.field(far, t) != 0)
            idle = -jnp.abs(jnp.diagonal(jacobian)).max() * jnp.eye(len(x))
            growths = eigenvalues(jnp.where(jnp.outer(filled, filled), jacobian, idle))
            relative = jnp.where(present, variances / far**2, 0)
            return jnp.stack(rising), growths.real.max(), relative.max()

        (near, far), growths, variances = jax.lax.map(look, jnp.stack([ray, 2 * ray]))
        powers = jnp.where(near == 0, 0, jnp.log2(far / near))
        return cls(*powers, growth=growths[1], variance=variances[1])


def usual_sizes(x: Vector) -> Vector:
    """The size of each entry, or of the largest for one that is empty."""
    largest = jnp.abs(x).max()
    return jnp.where(x != 0, jnp.abs(x), jnp.where(largest > 0, largest, 1))


class ItoControls(eqx.Module):
    """Lf for several functions f of each uninfected compartment.

    Attributes:
        sizes: the usual size of each, around which the functions bend.
        tails: the worst at any time and in any state of the drivers.
    """

    sizes: ByEntry
    tails: Tails
    stratonovich: bool = eqx.field(static=True)

    def _tame(self, power: int, scale: Scalar) -> Bool[Array, ""]:
        """Whether this power has a finite mean, and is needed.

        One that rises faster than the growth rate would only bring in its heavy tail.
        """
        tails = self.tails
        needed = jnp.maximum(tails.drift_power, tails.noise_power) > power - _SLACK
        spreading = (power - 1 + self.stratonovich) * scale**2 * tails.variance / 2
        return needed & (tails.own_power < 1 + _SLACK) & (tails.growth + spreading < 0)

    def at(
        self, scale: Scalar, x: ByEntry, drift: ByEntry, variance: ByEntry
    ) -> Float[Array, " ito_controls"]:
        """The controls, from the compartments, their drift and their variance in unit time."""
        sizes = self.sizes
        linear, square = (floats(self._tame(power, scale)) for power in (1, 2))
        logarithm = floats(self.tails.growth < 0)

        def slopes(x: Array) -> list[Array]:
            """Each f′, the most useful first."""
            falling = 1 / (1 + jnp.abs(x))
            share = x * falling
            bounded = [falling**2 * share**power for power in range(4)]
            rising = [linear * jnp.ones_like(x), logarithm * falling, square * x]
            return [*rising[:2], bounded[0], rising[2], *bounded[1:]]

        firsts, seconds = jax.jvp(slopes, (x / sizes,), (jnp.ones_like(x),))
        rows = [
            first * drift / sizes + second * variance / (2 * sizes**2)
            for first, second in zip(firsts, seconds, strict=True)
        ]
        return jnp.concatenate(rows[: MOST_CONTROLS // len(x)])

    @property
    def count(self) -> int:
        like = jnp.zeros(len(self.sizes))
        return len(shapes_of(type(self).at, self, floats(1), like, like, like))
