"""Samples of a margin taken at one scale and effort, and what they say together."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..numerics.arrays import Scalar, nan_unless, safe_sqrt
from ..simulation.devices import map_over_devices
from .estimator import AbstractEstimator, Effort

REPLICATES = 8

Gradients = Float[Array, "replicates values"]


def arrays_of(estimator: Any) -> Float[Array, " values"]:
    """All that a margin can be differentiated in, as one vector."""
    return ravel_pytree(eqx.filter(estimator, eqx.is_inexact_array))[0]


class Estimate(NamedTuple):
    mean: Array
    error: Array

    def beyond_noise(self, errors: float) -> Array:
        """The size of the mean, less what `errors` standard errors would explain."""
        return safe_sqrt(self.mean**2 - (errors * self.error) ** 2)


class Reading(NamedTuple):
    """A pool's estimates: of the margin, its slope in the scale, and its two biases."""

    value: Estimate
    slope: Estimate
    step_bias: Estimate
    early_drift: Estimate
    late_drift: Estimate
    unsmoothed: Estimate

    def transient(self, errors: float) -> Array:
        """What the start of the paths may still add to the margin."""
        return jnp.maximum(
            self.early_drift.beyond_noise(errors) / 2, self.late_drift.beyond_noise(errors)
        )

    @property
    def error(self) -> Array:
        """The standard error of the margin: sampling, step and horizon together."""
        biases = self.step_bias.beyond_noise(1) ** 2 + self.transient(2) ** 2
        return jnp.sqrt(self.value.error**2 + biases)


class Pool(eqx.Module):
    """Running means by replicate, and sums of squares about them, over `rounds` rounds."""

    rounds: Int[Array, ""]
    means: Float[Array, "6 replicates"]
    squares: Float[Array, "6 replicates"]
    gradients: Gradients

    @classmethod
    def empty(cls, estimator: AbstractEstimator) -> "Pool":
        gradients = jnp.zeros((REPLICATES, len(arrays_of(estimator))))
        return cls(jnp.int32(0), jnp.zeros((6, REPLICATES)), jnp.zeros((6, REPLICATES)), gradients)

    def add(
        self, estimator: AbstractEstimator, scale: Scalar, effort: Effort, key: PRNGKeyArray
    ) -> "Pool":
        """This pool with one more round of fresh paths."""

        def replicate(shared: Any, number: Array) -> tuple[Array, Any]:
            estimator, scale, effort, key = shared

            def margin(varied: tuple[AbstractEstimator, Scalar]) -> tuple[Scalar, Any]:
                sample = varied[0].sample(varied[1], effort, jax.random.fold_in(key, number))
                return sample.value, sample

            (gradient, slope), s = eqx.filter_grad(margin, has_aux=True)((estimator, scale))
            step_bias = (s.coarse - s.value) / (2**estimator.order - 1)
            row = s.value, slope, step_bias, *s.drifts, s.unsmoothed
            return jnp.stack(row), arrays_of(gradient)

        rows, gradients = map_over_devices(
            replicate, (estimator, scale, effort, key), jnp.arange(REPLICATES)
        )
        count = (self.rounds + 1).astype(float)
        means, gradients = jax.tree.map(
            lambda old, new: old + (new - old) / count,
            (self.means, self.gradients),
            (rows.T, gradients),
        )
        squares = self.squares + (rows.T - self.means) * (rows.T - means)
        return Pool(self.rounds + 1, means, squares, gradients)

    def read(self, estimator: AbstractEstimator, effort: Effort) -> Reading:
        rounds = jnp.maximum(self.rounds, 1).astype(float)
        count, mean = rounds * REPLICATES, self.means.mean(axis=1)
        variance = (self.squares.sum(axis=1) + count * self.means.var(axis=1)) / (count - 1)
        mean = mean.at[0].add(estimator.shortfall(effort, variance[0]))
        # Student's correction: the variance is itself estimated.
        errors = jnp.sqrt(variance / count * (count - 1) / (count - 3))
        return Reading(*(Estimate(*pair) for pair in zip(mean, errors, strict=True)))

    def root_gradients(self, slope: Scalar) -> Gradients:
        """−∂margin/∂θ ÷ ∂margin/∂scale by replicate, linearised so that the mean is the ratio."""
        slopes = self.means[1]
        # If the slope came from elsewhere, these slopes' errors do not cancel the gradients'.
        excess = jnp.where(jnp.isclose(slope, slopes.mean()), slopes / slope - 1, 0)

        return (jnp.outer(excess, self.gradients.mean(axis=0)) - self.gradients) / slope


def relative_error(gradients: Gradients, estimator: AbstractEstimator) -> Scalar:
    """The standard error of the elasticities in the estimator's arrays, relative to their norm."""
    rows = jnp.nan_to_num(gradients * arrays_of(estimator)[None])
    return jnp.sqrt(rows.var(axis=0, ddof=1).sum() / REPLICATES / (rows.mean(axis=0) ** 2).sum())


@eqx.filter_jit
def attach(
    value: Scalar, gradients: Gradients, estimator: Any, exists: Array
) -> tuple[Scalar, Array]:
    """`value` with the mean of `gradients` in the arrays of `estimator`, and a copy with each."""
    replicates = nan_unless(exists, _linear(value, gradients, arrays_of(estimator)))
    return replicates.mean(), replicates


@jax.custom_jvp
def _linear(value: Scalar, gradients: Gradients, point: Array) -> Array:
    return jnp.full(REPLICATES, value)


@_linear.defjvp
def _linear_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _linear(*primals), _constant(*primals[1:]) @ tangents[2]


@jax.custom_jvp
def _constant(gradients: Gradients, point: Array) -> Gradients:
    return gradients


@_constant.defjvp
def _constant_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("A simulated threshold or exponent has first derivatives only.")
