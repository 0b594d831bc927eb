"""Numbers with a long-run mean of zero along a disease-free path, from Itô's formula.

For a function f of one compartment, with drift b and variance a, the mean of Lf = b f′ + ½ a f″ is
zero in the long run, since that of f stands still. Where some such sum is near the growth rate,
what is left of it is near a constant, and little remains of the errors from sampling, from the step
and from the start.

That needs f to be tame. A bounded function is, and so is a logarithm if the population is held in
check. A power is tame only if its mean is finite and the noise grows no faster than the
compartment: under dS = (A − μS) dt + σS² dW, the mean of S is less than A/μ.

Jumps add the mean of f(after) − f(before) in unit time to Lf. And a resident strain that persists
keeps away from zero, so its own logarithm is tame too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.jumps import jumps_from
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.strains import residents_of
from jaxepi.numerics.arrays import Scalar, Time, floats
from jaxepi.numerics.linalg.spectral import eigenvalues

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
        jump_variance: the same for their jumps, which no scale changes.
    """

    drift_power: Scalar
    noise_power: Scalar
    own_power: Scalar
    growth: Scalar
    variance: Scalar
    jump_variance: Scalar

    @classmethod
    def of(cls, sde: SDE, x: Vector, t: Time) -> "Tails":
        dynamics = sde.dynamics
        infected = dynamics.mask(dynamics.model.infected)
        present = (x != 0) | dynamics.mask(dynamics.model.signed)
        ray = jnp.where(present, _FAR * usual_sizes(x), 0)

        def mean_drift(x: Vector) -> Vector:
            y = dynamics.unpack(x)
            rates, after = jumps_from(dynamics, t, y)
            drift = dynamics.pack(dynamics.compensated(t, y, dynamics.drift(t, y)))
            return drift + rates @ (after - x[None])

        def look(far: Vector) -> tuple[Array, Scalar, Scalar, Scalar]:
            jacobian = jax.jacfwd(mean_drift)(far)
            diffusion = sde.diffusion(t, far)
            gains = jax.jacfwd(lambda x: sde.diffusion(t, x)[infected])(far)[..., infected]
            variances = jnp.sum(diffusion**2, axis=1)
            rates, after = jumps_from(dynamics, t, dynamics.unpack(far))
            of_jumps = rates @ (after - far[None]) ** 2
            rising = [
                jnp.abs(eigenvalues(jacobian[infected][:, infected])).max(),
                jnp.sum(gains**2),
                jnp.sqrt((variances + of_jumps).max()),
            ]
            # A compartment that stays empty, as the recovered do, has no say.
            filled = present | (mean_drift(far) != 0)
            idle = -jnp.abs(jnp.diagonal(jacobian)).max() * jnp.eye(len(x))
            growth = eigenvalues(jnp.where(jnp.outer(filled, filled), jacobian, idle)).real.max()
            if residents_of(dynamics.model) and not dynamics.model.signed:
                # A resident's infections outgrow all else, but they only move individuals about.
                growth = jnp.where(filled, jacobian.sum(axis=0), -jnp.inf).max()
            relative = [
                jnp.where(present, each / far**2, 0).max() for each in (variances, of_jumps)
            ]
            return jnp.stack(rising), growth, relative[0], relative[1]

        (near, far), *others = jax.lax.map(look, jnp.stack([ray, 2 * ray]))
        powers = jnp.where(near == 0, 0, jnp.log2(far / near))
        return cls(*powers, *(each[1] for each in others))


def usual_sizes(x: Vector) -> Vector:
    """The size of each entry, or of the largest for one that is empty."""
    largest = jnp.abs(x).max()
    return jnp.where(x != 0, jnp.abs(x), jnp.where(largest > 0, largest, 1))


class Motion(NamedTuple):
    """The uninfected, with their drift and variance in unit time, and where their jumps lead."""

    x: ByEntry
    drift: ByEntry
    variance: ByEntry
    rates: Float[Array, " jumps"]
    after: Float[Array, "jumps entries"]


class ItoControls(eqx.Module):
    """Lf for several functions f of each uninfected compartment.

    Attributes:
        sizes: the usual size of each, around which the functions bend.
        tails: the worst at any time and in any state of the drivers.
        persisting: the entries that are each a whole resident strain.
    """

    sizes: ByEntry
    tails: Tails
    stratonovich: bool = eqx.field(static=True)
    persisting: tuple[int, ...] = eqx.field(static=True)

    def _tame(self, power: int, scale: Scalar) -> Bool[Array, ""]:
        """Whether this power has a finite mean, and is needed.

        One that rises faster than the growth rate would only bring in its heavy tail.
        """
        tails = self.tails
        needed = jnp.maximum(tails.drift_power, tails.noise_power) > power - _SLACK
        spreading = (power - 1 + self.stratonovich) * scale**2 * tails.variance / 2
        spreading += (power - 1) * tails.jump_variance / 2
        return needed & (tails.own_power < 1 + _SLACK) & (tails.growth + spreading < 0)

    def _functions(self, x: Array, polynomial: bool) -> list[Array]:
        """Each f, the most useful first, of entries in units of their usual sizes."""
        # Unlike abs, this has the slope 1 at zero, where many compartments rest.
        sign = jnp.where(x < 0, -1, 1)
        share = x / (1 + sign * x)
        bounded = [share**power / power for power in range(1, 5)]
        logarithm = sign * jnp.log1p(sign * x)
        every = [x, logarithm, bounded[0], x**2 / 2, *bounded[1:]]
        return [every[index] for index in self._chosen(polynomial)]

    def _chosen(self, polynomial: bool) -> Sequence[int]:
        return (0, 3) if polynomial else range(min(7, MOST_CONTROLS // max(len(self.sizes), 1)))

    def terms(self, motion: Motion, *, polynomial: bool = False) -> Float[Array, " ito_controls"]:
        """Lf for each function, tame or not. With `polynomial`, only powers and residents count."""
        persisting = np.array(self.persisting, dtype=int)

        def functions(x: Array) -> list[Array]:
            unit = x / self.sizes
            # A path that has underflowed to zero gives no control.
            alive = unit > jnp.finfo(x.dtype).tiny ** 0.25
            logs = jnp.log(jnp.where(alive, unit, 1))
            return [*self._functions(unit, polynomial), logs]

        def slopes(x: Array) -> list[Array]:
            return jax.jvp(functions, (x,), (jnp.ones_like(x),))[1]

        firsts, seconds = jax.jvp(slopes, (motion.x,), (jnp.ones_like(motion.x),))
        pairs = zip(firsts, seconds, strict=True)
        rows = [first * motion.drift + second * motion.variance / 2 for first, second in pairs]
        if len(motion.rates):
            before = functions(motion.x)

            def add(rows: list[Array], jump: tuple[Scalar, Array]) -> tuple[list[Array], None]:
                ends = zip(rows, functions(jump[1]), before, strict=True)
                return [row + jump[0] * (new - old) for row, new, old in ends], None

            # A loop over the marks keeps a kernel small.
            rows, _ = jax.lax.scan(add, rows, (motion.rates, motion.after))
        return jnp.concatenate([*rows[:-1], rows[-1][persisting]])

    def usable(self, scale: Scalar, *, polynomial: bool = False) -> Float[Array, " ito_controls"]:
        """1 for each of the `terms` whose mean is zero at this scale, and otherwise 0."""
        checked = self.tails.growth < 0
        every = [self._tame(1, scale), checked, True, self._tame(2, scale), True, True, True]
        flags = floats([every[index] for index in self._chosen(polynomial)])
        return jnp.append(jnp.repeat(flags, len(self.sizes)), jnp.ones(len(self.persisting)))

    @property
    def count(self) -> int:
        return len(self._chosen(False)) * len(self.sizes) + len(self.persisting)
