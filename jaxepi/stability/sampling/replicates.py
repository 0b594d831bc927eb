"""Samples of a margin taken at one scale and effort, and what they say together.

Each round simulates several independent replicates. Their gradients are kept apart to the end, so
that the spread between them gives the error of the gradient in any parameter.
"""

from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, as_array, epsilon, is_traced, nan_unless, safe_sqrt
from jaxepi.numerics.programs.compiling import jit_loop, jit_summary
from jaxepi.runtime.devices import devices, map_over_devices, replicated

from .estimator import AbstractEstimator, Effort, MarginSample

REPLICATES = 8
"""Enough for a standard error from one round, and shared evenly by up to eight devices."""
CHECKED_EVERY = 3
"""One round in this many is run again at twice the step, for the biases of the gradient."""
STEP_ALLOWANCE = 1.5
"""An error counts this many times the step's estimated bias. Half of all normal errors are within
two thirds of their sd, and a scheme falls short of its order at a long step."""
NUDGE = 0.04
"""By this share the scale is raised, on the same noise, to see how a gradient changes with it."""
_STEP_BIAS_BY_CHANCE = 1.5
"""This many standard errors of the step's bias are put down to chance."""

Gradients = Float[Array, "replicates values"]


def arrays_of(tree: PyTree) -> Float[Array, " values"]:
    """All that a margin can be differentiated in, as one vector."""
    return ravel_pytree(eqx.filter(tree, eqx.is_inexact_array))[0]


class Estimate(NamedTuple):
    """A value and its standard error."""

    mean: Array
    error: Array

    def beyond_noise(self, errors: float) -> Scalar:
        """The size of the mean, less what `errors` standard errors would explain."""
        return safe_sqrt(self.mean**2 - (errors * self.error) ** 2)


class Estimates(NamedTuple):
    """The estimates from all rounds at one scale and effort.

    Attributes:
        value: the margin.
        slope: its derivative in the noise scale.
        step_bias: what the step adds to it, by Richardson's extrapolation.
        early_drift, late_drift: how two earlier stretches of the paths differ from the last.
        unsmoothed: the margin without the smoothing that gives it a gradient.
        coarse: the margin at twice the step.
    """

    value: Estimate
    slope: Estimate
    step_bias: Estimate
    early_drift: Estimate
    late_drift: Estimate
    unsmoothed: Estimate
    coarse: Estimate

    def transient(self, errors: float) -> Scalar:
        """What the start of the paths may still add to the margin."""
        early = self.early_drift.beyond_noise(errors) / 2
        return jnp.maximum(early, self.late_drift.beyond_noise(errors))

    @property
    def bias(self) -> Scalar:
        """What the step and the horizon add to the margin's error."""
        step = STEP_ALLOWANCE * self.step_bias.beyond_noise(_STEP_BIAS_BY_CHANCE)
        return jnp.hypot(step, self.transient(2))

    @property
    def error(self) -> Scalar:
        """The standard error of the margin: sampling, step and horizon together."""
        return jnp.hypot(self.value.error, self.bias)


_QUANTITIES = len(Estimates._fields)
_VALUE = Estimates._fields.index("value")
_SLOPE = Estimates._fields.index("slope")
_STEP_BIAS = Estimates._fields.index("step_bias")
_COARSE = Estimates._fields.index("coarse")
_IS_SLOPE = np.arange(_QUANTITIES) == _SLOPE


class Round(NamedTuple):
    """What to simulate.

    Attributes:
        drifting: differentiate the late drift, in place of the margin.
    """

    scale: Scalar
    effort: Effort
    key: PRNGKeyArray
    drifting: Bool[Array, ""]


class Sampled(NamedTuple):
    """Each replicate's sample of the fields of `Estimates`, and of the margin's gradient."""

    rows: Float[Array, "replicates quantities"]
    gradients: Gradients

    @property
    def with_slopes(self) -> Gradients:
        """The gradients in the estimator's arrays, and then in the scale."""
        return jnp.column_stack([self.gradients, self.rows[:, _SLOPE]])


def simulate(estimator: AbstractEstimator, plan: Round, differentiate: bool) -> Sampled:
    """One round of paths. Without `differentiate`, it takes about a tenth as long."""
    numbers = as_array(np.arange(REPLICATES))
    if not estimator.is_heavy or is_accelerated() or is_traced((estimator, plan)):
        return _replicates(estimator, plan, differentiate, numbers)
    # On a CPU, the memory that XLA holds grows for as long as one call runs.
    parts = [
        jax.device_get(_replicates(estimator, plan, differentiate, part))
        for part in jnp.array_split(numbers, -(-REPLICATES // len(devices())))
    ]
    return replicated(jax.tree.map(lambda *each: as_array(np.concatenate(each)), *parts))


@jit_loop
def _replicates(
    estimator: AbstractEstimator, plan: Round, differentiate: bool, numbers: Int[Array, " n"]
) -> Sampled:
    return replicated(map_over_devices(_replicate, (estimator, plan, differentiate), numbers))


class RunningMoments(eqx.Module):
    """Means over rounds for each replicate, updated by Welford's method.

    Attributes:
        rounds: how many have been added.
        gradient_rounds: how many of them, the first ones, also gave slopes and gradients.
        means: a row for each field of `Estimates`.
        squares: the sums of squares about those means.
        gradients: the mean gradients of the margin in the estimator's arrays.
        checked: the sum of `Sampled.with_slopes` over every `CHECKED_EVERY`-th of those rounds.
    """

    rounds: Int[Array, ""]
    gradient_rounds: Int[Array, ""]
    means: Float[Array, "quantities replicates"]
    squares: Float[Array, "quantities replicates"]
    gradients: Gradients
    checked: Gradients

    @classmethod
    def empty(cls, estimator: AbstractEstimator) -> "RunningMoments":
        return cls(
            rounds=jnp.int32(0),
            gradient_rounds=jnp.int32(0),
            means=jnp.zeros((_QUANTITIES, REPLICATES)),
            squares=jnp.zeros((_QUANTITIES, REPLICATES)),
            gradients=jnp.zeros((REPLICATES, len(arrays_of(estimator)))),
            checked=jnp.zeros((REPLICATES, len(arrays_of(estimator)) + 1)),
        )

    @property
    def values(self) -> Float[Array, " replicates"]:
        return self.means[_VALUE]

    @property
    def slopes(self) -> Float[Array, " replicates"]:
        return self.means[_SLOPE]

    def add(self, sampled: Sampled, differentiated: Bool[Array, ""]) -> "RunningMoments":
        """These moments with one more round of fresh paths."""
        rows, gradients = sampled
        count = (self.rounds + 1).astype(float)
        deviations = jnp.where((differentiated | ~_IS_SLOPE)[:, None], rows.T - self.means, 0)
        means = self.means + deviations / count
        change = jnp.where(differentiated, (gradients - self.gradients) / count, 0)
        checked = differentiated & (self.rounds % CHECKED_EVERY == 0)
        return RunningMoments(
            rounds=self.rounds + 1,
            gradient_rounds=self.gradient_rounds + differentiated.astype(jnp.int32),
            means=means,
            squares=self.squares + deviations * (rows.T - means),
            gradients=self.gradients + change,
            checked=self.checked + jnp.where(checked, sampled.with_slopes, 0),
        )

    def read(self, estimator: AbstractEstimator, effort: Effort) -> Estimates:
        """The means over all rounds and replicates, with their standard errors."""
        rounds = jnp.where(_IS_SLOPE, self.gradient_rounds, self.rounds)
        count = jnp.maximum(rounds, 1).astype(float) * REPLICATES
        variances = (self.squares.sum(axis=1) + count * self.means.var(axis=1)) / (count - 1)
        fine = estimator.shortfall(effort, variances[_VALUE])
        coarse = estimator.shortfall(effort, variances[_COARSE])
        means = self.means.mean(axis=1).at[_VALUE].add(fine).at[_COARSE].add(coarse)
        # Paths at twice the step vary more and so fall further short, which is no bias of the step.
        means = means.at[_STEP_BIAS].add((coarse - fine) / (2**estimator.order - 1))
        # Student's correction: the variance is itself estimated.
        errors = jnp.sqrt(variances / count * (count - 1) / (count - 3))
        # Where paths explain all of their own noise, rounding is what remains.
        errors = errors.at[_VALUE].add(epsilon() ** 0.6 * estimator.unit)
        return Estimates(*(Estimate(*pair) for pair in zip(means, errors, strict=True)))

    def root_gradients(self, slope: Scalar) -> Gradients:
        return root_gradients(self.gradients, self.slopes, slope)


def root_gradients(
    gradients: Gradients, slopes: Float[Array, " replicates"], slope: Scalar
) -> Gradients:
    """−∂margin/∂θ ÷ ∂margin/∂scale by replicate, linearised so that the mean is the ratio."""
    # If the slope came from elsewhere, these slopes' errors do not cancel the gradients'.
    from_here = jnp.isclose(slope, slopes.mean())
    excess = jnp.where(from_here, slopes / slope - 1, 0)
    return (jnp.outer(excess, gradients.mean(axis=0)) - gradients) / slope


def _replicate(shared: tuple[AbstractEstimator, Round, bool], number: Int[Array, ""]) -> Sampled:
    estimator, (scale, effort, key, drifting), differentiate = shared

    def margin(varied: tuple[AbstractEstimator, Scalar]) -> tuple[Scalar, MarginSample]:
        estimator, scale = varied
        sample = estimator.sample(scale, effort, jax.random.fold_in(key, number))
        return jnp.where(drifting, sample.drifts[-1], sample.value), sample

    if differentiate:
        (gradient, slope), sample = eqx.filter_grad(margin, has_aux=True)((estimator, scale))
    else:
        gradient = jnp.zeros_like(arrays_of(estimator))
        slope = jnp.zeros_like(scale)
        _, sample = margin((estimator, scale))
    step_bias = (sample.coarse - sample.value) / (2**estimator.order - 1)
    row = [sample.value, slope, step_bias, *sample.drifts, sample.unsmoothed, sample.coarse]
    return Sampled(jnp.stack(row), arrays_of(gradient))


def relative_error(gradients: Gradients, estimator: AbstractEstimator) -> Scalar:
    """The standard error of the elasticities in the estimator's arrays, relative to their norm."""
    rows = jnp.nan_to_num(gradients * arrays_of(estimator)[None])
    return jnp.sqrt(rows.var(axis=0, ddof=1).sum() / REPLICATES / (rows.mean(axis=0) ** 2).sum())


@jit_summary
def attach(
    value: Scalar,
    gradients: Float[Array, "*replicates values"],
    estimator: PyTree,
    exists: Bool[Array, ""],
) -> tuple[Scalar, Float[Array, "*replicates"]]:
    """Give a simulated value the derivatives that were measured along with it.

    Args:
        value: the result of a search, which has no derivative of its own.
        gradients: each replicate's gradient of it in the arrays of `estimator`.
        estimator: the tree through which derivatives reach the model.
        exists: if not, the value and its gradient are NaN.

    Returns:
        `value` with the mean gradient, and a copy of it with each replicate's.
    """
    replicates = nan_unless(exists, _with_gradients(value, gradients, arrays_of(estimator)))
    return replicates.mean(), replicates


@jit_summary
def attach_with_biases(
    value: Scalar,
    gradients: Float[Array, "rows replicates values"],
    estimator: PyTree,
    exists: Bool[Array, ""],
) -> tuple[Scalar, Float[Array, " replicates"], Float[Array, "kinds replicates"]]:
    """`attach` for the first row of `gradients`, and zeros that have the other rows as theirs."""
    _, biases = attach(jnp.zeros_like(value), gradients[1:], estimator, exists)
    return *attach(value, gradients[0], estimator, exists), biases


@jax.custom_jvp
def _with_gradients(
    value: Scalar, gradients: Float[Array, "*replicates values"], point: Float[Array, " values"]
) -> Float[Array, "*replicates"]:
    return jnp.full(gradients.shape[:-1], value)


@_with_gradients.defjvp
def _with_gradients_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    _, gradients, point = primals
    _, _, point_tangent = tangents
    return _with_gradients(*primals), _first_order_only(gradients, point) @ point_tangent


@jax.custom_jvp
def _first_order_only(gradients: Array, point: Float[Array, " values"]) -> Array:
    """`gradients`, tied to `point` so that a second derivative raises, rather than being zero."""
    return gradients


@_first_order_only.defjvp
def _refuse_second_order(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> NoReturn:
    raise NotImplementedError("A simulated threshold or exponent has first derivatives only.")
