"""What a search carries from one round to the next."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxepi.models.status import Status
from jaxepi.numerics.arrays import Scalar, select
from jaxepi.runtime.devices import replicated
from jaxepi.stability.sampling.estimator import AbstractEstimator, Effort
from jaxepi.stability.sampling.replicates import Estimate, Estimates, Round, RunningMoments

SCAN, ROOT, MEASURE, DONE = range(4)

SIGNIFICANT = 3
"""Standard errors that make a sign certain. A search tests many signs, so two would be too few."""
SCANNED_SHARE = 0.25
NEAR_SHARE = 0.4
"""A progress bar stands at these shares when the scan is over, and when the root is near."""
_HASTY_HORIZON = 0.25
"""The share of the horizon that is enough to tell a sign far from the root."""


class Search(eqx.Module):
    """The state of a search.

    Attributes:
        phase: `SCAN`, `ROOT`, `MEASURE` or `DONE`.
        status: `Status.found`, until the search learns that there is no root or gives up.
        scale: the noise scale of the next round.
        low, high: the bracket within which the search moves.
        known: the narrowest bracket that it can vouch for, which is what a user is told.
        rising: the margin is negative without noise.
        finer, longer: by what factors the step has been cut and the horizon extended.
        hasty: the scan needs only signs, so it runs shorter paths.
        previous: the margin at the last scale scanned.
        secant: its slope between the last two.
        rounds: all rounds so far. It numbers their random keys.
        done_share: how much of the work seems to be done, for progress bars.
        samples: the rounds at this scale and effort.
    """

    phase: Int[Array, ""]
    status: Status
    scale: Scalar
    low: Scalar
    high: Scalar
    known: Float[Array, " 2"]
    rising: Bool[Array, ""]
    finer: Scalar
    longer: Scalar
    hasty: Bool[Array, ""]
    previous: Scalar
    secant: Scalar
    rounds: Int[Array, ""]
    done_share: Scalar
    samples: RunningMoments

    def change(self, **fields: ArrayLike | Status | RunningMoments) -> "Search":
        """A copy with other `fields`. Each array keeps its type, as a loop's carry must."""

        def typed(name: str, value: object) -> object:
            old = getattr(self, name)
            return jnp.asarray(value).astype(old.dtype) if eqx.is_array(old) else value

        changes = {name: typed(name, value) for name, value in fields.items()}
        return dataclasses.replace(self, **changes)

    def without_samples(self) -> "Search":
        """Samples hold for one scale and effort, so a change of either starts from this."""
        return self.change(samples=jax.tree.map(jnp.zeros_like, self.samples))

    def without_root(self) -> "Search":
        """The end of a search whose margin never changed sign."""
        verdict = Status.where(self.rising, Status.always_stable, Status.never_stable)
        return self.change(phase=DONE, status=verdict)

    def effort(self, estimator: AbstractEstimator) -> Effort:
        longer = self.longer * jnp.where(self.hasty, _HASTY_HORIZON, 1)
        return estimator.effort(self.scale, self.finer, longer)

    def round(
        self,
        estimator: AbstractEstimator,
        key: PRNGKeyArray,
        number: Int[Array, ""],
        *,
        twice: Bool[Array, ""],
        drifting: Bool[Array, ""],
    ) -> Round:
        """The round of this `number`, at the present scale and step, or at `twice` that step."""
        effort = self.effort(estimator).doubled(twice)
        return replicated(Round(self.scale, effort, jax.random.fold_in(key, number), drifting))

    def read(self, estimator: AbstractEstimator) -> Estimates:
        """What the samples say. A slope that is lost in its noise gives way to the secant."""
        estimates = self.samples.read(estimator, self.effort(estimator))
        slope = estimates.slope
        # The margin may have flattened since the scan, and too steep a slope would hide an error.
        steepest = jnp.abs(slope.mean) + SIGNIFICANT * slope.error
        steepest = jnp.where(self.samples.gradient_rounds > 0, steepest, jnp.inf)
        secant = jnp.clip(self.secant, -steepest, steepest)
        fallback = Estimate(mean=secant, error=jnp.abs(secant) / 2)
        significant = jnp.abs(slope.mean) > SIGNIFICANT * slope.error
        return estimates._replace(slope=select(significant, slope, fallback))
