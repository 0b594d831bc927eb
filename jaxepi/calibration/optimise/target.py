"""What a fit climbs: a likelihood of some data, as a function on the unconstrained scale."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.filters.likelihood import (
    AbstractLikelihood,
    padded_for,
    with_padded_covariates,
)
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.numerics.arrays import Scalar

from .space import Point, Space

IMPOSSIBLE_ROW = -1e9
"""What a row of zero probability counts for while climbing, so that other rows still guide."""


class Target(eqx.Module):
    """What is being fitted, to what, and by which likelihood."""

    problem: AbstractProblem
    space: Space
    likelihood: AbstractLikelihood
    schedule: Schedule

    def padded(self, rows: int = 0) -> "Target":
        """This in the form that data of similar length share, or of so many `rows`."""
        return dataclasses.replace(
            self,
            problem=with_padded_covariates(self.problem),
            schedule=padded_for(self.likelihood, self.schedule, rows),
        )

    @property
    def particle_filter(self) -> ParticleFilter:
        assert isinstance(self.likelihood, ParticleFilter)
        return self.likelihood

    def setup(self, z: Array | np.ndarray) -> Setup:
        return self.problem.build(self.space.values(self.problem.values, z))

    def log_likelihood(self, z: Point, key: PRNGKeyArray) -> Scalar:
        return possible_total(self.likelihood.run(self.setup(z), self.schedule, key).conditional)

    def gradient_and_value(self, z: Point, key: PRNGKeyArray) -> tuple[Point, Scalar]:
        derivative = jax.jacfwd if self.likelihood.forward_mode else jax.grad
        return derivative(lambda z: (self.log_likelihood(z, key),) * 2, has_aux=True)(z)


def possible_total(conditional: Array) -> Scalar:
    return jnp.where(jnp.isneginf(conditional), IMPOSSIBLE_ROW, conditional).sum()
