"""Noise thresholds and growth exponents, for any model and criterion."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..errors import InputError
from ..models.bandwidth import warn_if_narrow
from ..models.base import AbstractModel
from ..models.dynamics import Dynamics
from ..models.status import Status, first_problem
from ..numerics.arrays import Scalar, floats, frozen, nan_unless
from ..numerics.loops import Progress
from . import search
from .criteria import AbstractCriterion, AlmostSure, Escape, Extinction, MeanSquare, Moment
from .escape import EscapeEstimator
from .estimator import AbstractEstimator
from .extinction import ExtinctionEstimator, reduced
from .growth import LinearEstimator
from .linear import Linearisation, linearise
from .mean_square import critical_scale, growth_rate
from .replicates import attach


class Margin(eqx.Module):
    """How far a model is from the edge of a criterion. It is negative while stable.

    Attributes:
        value: lim (1/t) log E|x|ᵖ for moments; lim (1/t) log|x| for `AlmostSure` and
            `Extinction`; the probability less its level for `Escape`. NaN unless found.
        standard_error: from sampling, the step and the horizon. Zero for an exact value.
        replicates: copies of `value` whose gradients come from independent paths, so that their
            spread gives the error of its gradient.
    """

    value: Scalar
    standard_error: Scalar
    status: Status
    replicates: Float[Array, " replicates"]


class Threshold(eqx.Module):
    """The noise at which a criterion changes its verdict, or the reason why there is none.

    Attributes:
        scale: the factor on all the model's noise at the first such change, going up from no
            noise. It is differentiable, and NaN unless `status` is `Status.found`.
        standard_error: of `scale`, from sampling, the step and the horizon. Zero if exact.
        stable_below: whether the stable side is the one with less noise.
        margin: at the model's own noise.
        replicates: as in `Margin`, for `scale`.
        searched: the scale at which a simulated search ended.
        step, horizon, paths: what the search settled on. Zero for an exact threshold.
        probability: for `Escape`, the share of fresh paths that escaped at `scale`, without
            smoothing, and `probability_error` its standard error.
    """

    scale: Scalar
    standard_error: Scalar
    stable_below: Bool[Array, ""]
    status: Status
    margin: Margin
    replicates: Float[Array, " replicates"]
    searched: Scalar
    step: Scalar
    horizon: Scalar
    paths: Int[Array, ""]
    probability: Scalar | None = None
    probability_error: Scalar | None = None

    @property
    def found(self) -> Bool[Array, ""]:
        return jnp.asarray(self.status == Status.found)

    @property
    def exponent(self) -> Scalar:
        """The growth exponent at the model's own noise. `Escape` has none."""
        return self.margin.value if self.probability is None else floats(jnp.nan)


def noise_threshold(
    model: AbstractModel,
    criterion: AbstractCriterion,
    initial: Mapping[str, Any] | None = None,
    *,
    key: PRNGKeyArray | None = None,
    start: Any = 0.0,
    progress: Progress | None = None,
) -> Threshold:
    """By what factor the noise of `model` can grow, or must, before `criterion` changes verdict.

    Args:
        initial: where `Escape` starts its paths. Otherwise it is needed only if it sets the
            equilibrium, as in a closed population.
        key: for criteria that are simulated.
        start: the time at which rates that depend on time begin.
        progress: called with the share of the work done. It is ignored under tracing.
    """
    dynamics = Dynamics(model, initial, start)
    if isinstance(criterion, MeanSquare) and criterion.exact:
        return _exact_threshold(_linearise(dynamics, criterion.about))
    estimator, defined, searchable = _prepare(dynamics, criterion)
    root_key, margin_key, check_key = jax.random.split(_required(key), 3)
    found = search.run(estimator, criterion, root_key, searchable, progress=progress)
    margin = _measure(estimator, criterion, margin_key, defined, 1.0)
    status, rising, exists = found.search.status, found.search.rising, found.found
    error, checked = found.root_error, (None, None)
    if isinstance(criterion, Escape):
        status, exists = Status.where(rising, status, Status.escapes_without_noise), exists & rising
        check = search.run(
            estimator, criterion, check_key, status, at=found.root
        ).reading.unsmoothed
        share = error, check.mean + criterion.probability, check.error
        error, *checked = (nan_unless(exists, value) for value in share)
    scale, replicates = attach(found.root, found.root_gradients, estimator, exists)
    effort = found.search.scale, found.effort.step, found.effort.horizon, found.paths
    return Threshold(scale, error, rising, status, margin, replicates, *effort, *checked)


def stability_margin(
    model: AbstractModel,
    criterion: AbstractCriterion,
    initial: Mapping[str, Any] | None = None,
    *,
    scale: Any = 1.0,
    key: PRNGKeyArray | None = None,
    start: Any = 0.0,
) -> Margin:
    """The growth exponent of `criterion` at `scale` times the model's noise.

    It is differentiable in the model. The other arguments are those of `noise_threshold`.
    """
    dynamics = Dynamics(model, initial, start)
    if isinstance(criterion, MeanSquare) and criterion.exact:
        return _exact_margin(_linearise(dynamics, criterion.about), floats(scale))
    estimator, defined, _ = _prepare(dynamics, criterion)
    return _measure(estimator, criterion, _required(key), defined, scale)


def _linearise(dynamics: Dynamics, about: str) -> Linearisation:
    linear = linearise(dynamics, about)
    warn_if_narrow(dynamics, dynamics.unpack(linear.point))
    return linear


def _required(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is None:
        raise InputError("this criterion is simulated, so it needs a key: key=jax.random.key(0).")
    return key


def _prepare(dynamics: Dynamics, criterion: AbstractCriterion) -> tuple[Any, Status, Status]:
    """A criterion's estimator, whether its margin exists, and whether a root of that can."""
    if isinstance(criterion, Extinction):
        period = None if criterion.period is None else floats(criterion.period)
        estimator, defined, searchable = _extinction(dynamics, period)
        return reduced(estimator), defined, searchable
    if isinstance(criterion, Escape):
        return _escape(dynamics, jax.tree.map(floats, criterion))
    if isinstance(criterion, MeanSquare | Moment | AlmostSure):
        weighted = not isinstance(criterion, AlmostSure)
        return _growth(_linearise(dynamics, criterion.about), floats(criterion.p), weighted)
    raise InputError(f"{criterion!r} is not a criterion. Pass one such as jaxepi.MeanSquare().")


def _searchable(status: Status, noise: Scalar, unstable: Any = False) -> Status:
    return first_problem(
        (status != Status.found, status),
        (unstable, Status.unstable_without_noise),
        (~(noise > 0), Status.no_noise),
    )


@eqx.filter_jit
def _extinction(dynamics: Dynamics, period: Scalar | None) -> tuple[Any, Status, Status]:
    estimator = ExtinctionEstimator(dynamics, period)
    return estimator, estimator.status, _searchable(estimator.status, estimator.rates.noise)


@eqx.filter_jit
def _escape(dynamics: Dynamics, criterion: Escape) -> tuple[Any, Status, Status]:
    estimator = EscapeEstimator(dynamics, criterion)
    return estimator, estimator.status, _searchable(estimator.status, estimator.noise)


@eqx.filter_jit
def _growth(linear: Linearisation, p: Scalar, weighted: bool) -> tuple[Any, Status, Status]:
    searchable = _searchable(linear.status, linear.noise_rate, weighted & (linear.decay <= 0))
    return LinearEstimator(linear, p, weighted), linear.status, searchable


def _measure(
    estimator: AbstractEstimator,
    criterion: AbstractCriterion,
    key: PRNGKeyArray,
    status: Status,
    scale: Any,
) -> Margin:
    scale = floats(scale)
    found = search.run(estimator, criterion, key, status, at=scale)
    value, replicates = attach(
        found.reading.value.mean, found.margin_gradients, (estimator, scale), found.found
    )
    return Margin(value, found.margin_error, found.search.status, replicates)


@eqx.filter_jit
def _exact_margin(linear: Linearisation, scale: Scalar) -> Margin:
    rate = growth_rate(linear, scale)
    status = first_problem(
        (linear.status != Status.found, linear.status), (~jnp.isfinite(rate), Status.not_converged)
    )
    value = nan_unless(status == Status.found, rate)
    return Margin(value, frozen(0 * value), status, value[None])


@eqx.filter_jit
def _exact_scale(linear: Linearisation) -> tuple[Scalar, Status]:
    searchable = _searchable(linear.status, linear.noise_rate, linear.decay <= 0)
    scale, converged = critical_scale(linear) if len(linear.gains) else (floats(0), jnp.array(True))
    status = first_problem(
        (searchable != Status.found, searchable),
        (~converged, Status.not_converged),
        (~jnp.isfinite(scale), Status.always_stable),
    )
    return nan_unless(status == Status.found, scale), status


def _exact_threshold(linear: Linearisation) -> Threshold:
    (scale, status), zero = _exact_scale(linear), floats(0)
    margin = _exact_margin(linear, floats(1))
    unsearched = floats(jnp.inf), zero, zero, jnp.int32(0)
    return Threshold(
        scale, frozen(0 * scale), jnp.array(True), status, margin, scale[None], *unsearched
    )
