"""The joint posterior of a panel whose units are tied."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.calibration.filters.correlated import Seeds, log_likelihood_given
from jaxepi.calibration.optimise.batches import Stack
from jaxepi.calibration.optimise.curvature import Maximum
from jaxepi.calibration.optimise.penalty import scale_term
from jaxepi.calibration.optimise.space import Point
from jaxepi.calibration.optimise.target import Target
from jaxepi.calibration.posterior.base import AbstractDensity, Density
from jaxepi.calibration.posterior.priors import AbstractPrior, log_prior
from jaxepi.numerics.arrays import Scalar, derivative_of, floats, frozen
from jaxepi.numerics.programs.compiling import jit

from .mixed import Approximation, Position, Ties, log_spread_prior

_Members = tuple[tuple[int, ...], tuple[int, ...]]
"""Some units, and their places in one stack."""


class JointDensity(AbstractDensity):
    """Its coordinates are the logs of the spreads, and then the standard normals of `Normal.at`.

    Attributes:
        unit: the density of one unit. It has the priors, which are the same for all.
        members: for each of the `stacks`, the units that are in it.
    """

    unit: Density
    stacks: tuple[Stack, ...]
    approximation: Approximation
    likeliest_spreads: Float[Array, " pooled"]
    ties: Ties = eqx.field(static=True)
    members: tuple[_Members, ...] = eqx.field(static=True)

    def all_priors(self) -> tuple[AbstractPrior | None, ...]:
        return self.unit.priors

    @property
    def forward_mode(self) -> bool:
        return False

    @property
    def rows(self) -> int:
        return len(self.approximation.centre.units) * self._longest

    @property
    def _longest(self) -> int:
        return max(len(stack.member(0).schedule.ends) for stack in self.stacks)

    @property
    def work(self) -> int:
        return len(self.approximation.centre.units) * self.unit.work

    def padded(self) -> "JointDensity":
        return self

    def given(self) -> np.ndarray:
        units = len(self.approximation.centre.units)
        normals = self.ties.is_common.sum() + units * (~self.ties.is_shared).sum()
        return np.append(self.likeliest_spreads, np.zeros(normals))

    def maximum(self) -> Maximum:
        """Where the density is expected to be highest, and its curvature there."""
        mode = np.asarray(self.likeliest_spreads, float)
        on_host = jax.tree.map(lambda x: np.asarray(x, float), self.approximation)
        errors = np.ones(len(self.given()))
        errors[: len(mode)] = on_host.spread_errors(self.ties, mode)
        return Maximum(self.given(), np.diag(errors**-2), gain=0.0, converged=True)

    def unpacked(self, w: Point) -> tuple[Position, Array, Scalar]:
        """The position, the logs of the spreads, and the log Jacobian of that change."""
        sizes = np.cumsum([self.ties.is_pooled.sum(), self.ties.is_common.sum()])
        log_spreads, common, own = jnp.split(w, sizes)
        law = self.approximation.given(self.ties, log_spreads)
        shape = len(law.unit_roots), law.unit_roots.shape[-1]
        return law.at(common, own.reshape(shape)), log_spreads, jnp.asarray(law.log_volume)

    def log_prior(self, z: Point) -> Scalar:
        position, log_spreads, log_volume = self.unpacked(z)
        space = self.unit.target.space

        def of_entries(chosen: np.ndarray, z: Array) -> Scalar:
            x, slopes = jax.jvp(space.natural, (z,), (jnp.ones_like(z),))
            priors = tuple(
                x if at else None for x, at in zip(self.unit.priors, chosen, strict=True)
            )
            return log_prior(priors, x) + jnp.log(slopes[chosen]).sum()

        def of_unit(z: Array) -> Scalar:
            own = of_entries(~self.ties.is_common, z)
            return own + scale_term(self.unit.ratios, space.natural(z))

        units = jax.vmap(of_unit)(jnp.asarray(position.units)) + position.log_density(
            self.ties, log_spreads
        )
        common = of_entries(self.ties.is_common, jnp.asarray(position.common))
        return units.sum() + common + log_spread_prior(log_spreads) + log_volume

    def log_likelihood(self, z: Point) -> Scalar:
        points = jnp.asarray(self.unpacked(z)[0].units)
        total = floats(0)
        for stack, (units, places) in zip(self.stacks, self.members, strict=True):
            own = points[np.array(units)]
            # Each unit is differentiated in its own few values, in whichever mode suits it.
            gradients, values = stack.each(_gradient_and_value, np.array(places), frozen(own))
            total += values.sum() + (gradients * derivative_of(own)).sum()
        return total

    def estimated(self, z: Point, seeds: Seeds, ordered: bool) -> Scalar:
        def of_unit(target: Target, z: Point, seeds: Seeds) -> Scalar:
            own = seeds[: len(target.schedule.ends)]
            method = target.particle_filter
            return log_likelihood_given(method, target.setup(z), target.schedule, own, ordered)

        items = jnp.asarray(self.unpacked(z)[0].units), seeds.reshape(-1, self._longest, 2)
        total = floats(0)
        for stack, (units, places) in zip(self.stacks, self.members, strict=True):
            own = (each[np.array(units)] for each in items)
            total += stack.each(of_unit, np.array(places), *own).sum()
        return total


def _gradient_and_value(target: Target, z: Point) -> tuple[Point, Scalar]:
    key: PRNGKeyArray = jax.random.key(0)
    return target.gradient_and_value(z, key)


@jit
def positions_of(
    density: JointDensity, draws: Float[Array, "chains draws size"]
) -> tuple[Position, Array]:
    """The position and the logs of the spreads, for each of a sampler's `draws`."""
    return jax.lax.map(lambda chain: jax.lax.map(lambda w: density.unpacked(w)[:2], chain), draws)
