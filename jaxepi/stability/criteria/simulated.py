"""The margin and the threshold of a criterion that is estimated from paths."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxepi.errors import InputError, SearchInterrupted
from jaxepi.models.status import Status, first_problem
from jaxepi.numerics.arrays import Scalar, floats, frozen, is_outermost
from jaxepi.numerics.loops import Progress, SearchShare, one_at_a_time, stage
from jaxepi.numerics.programs.compiling import takes_separate_passes
from jaxepi.stability import search
from jaxepi.stability.sampling.estimator import AbstractEstimator
from jaxepi.stability.sampling.replicates import attach, attach_with_biases

from .base import AbstractCriterion
from .results import Margin, Threshold

_SEARCH_SHARE = 0.7
_CHECK_SHARE = 0.1
"""These are shares of a threshold's progress bar. The margin at the model's noise has the rest."""


class Prepared(NamedTuple):
    """An estimator, whether its margin is `defined`, and whether that margin can have a root."""

    estimator: AbstractEstimator
    defined: Status
    searchable: Status

    def only_if(self, needed: ArrayLike) -> "Prepared":
        """A copy that draws no paths, and reports `not_converged`, unless it is `needed`."""
        defined, searchable = (
            Status.where(jnp.asarray(needed), each, Status.not_converged)
            for each in (self.defined, self.searchable)
        )
        return Prepared(self.estimator, defined, searchable)


def searchable(status: Status, noise: Scalar, unstable: ArrayLike = False) -> Status:
    """`status`, unless no scale of the `noise` could change the verdict."""
    return first_problem(
        (status != Status.found, status),
        (unstable, Status.unstable_without_noise),
        (~(noise > 0), Status.no_noise),
    )


def required(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is None:
        raise InputError("this criterion is simulated, so it needs a key: key=jax.random.key(0).")
    return key


def simulated_margin(
    prepared: Prepared,
    criterion: AbstractCriterion,
    key: PRNGKeyArray | None,
    scale: Scalar,
    progress: Progress | None = None,
    gradient: bool = True,
) -> Margin:
    """The margin at `scale`. Without `gradient`, its derivative is NaN."""
    key = required(key)
    estimator = prepared.estimator
    # Outside every transformation, nothing can ask for the gradient.
    gradient = gradient and not (estimator.is_large and is_outermost())
    found = search.run(
        estimator, criterion, key, prepared.defined, at=scale, progress=progress, gradient=gradient
    )
    gradients = found.margin_gradients if gradient else found.margin_gradients + math.nan
    value, replicates = attach(
        found.estimates.value.mean, gradients, (estimator, scale), found.found
    )
    return Margin(value, found.margin_error, found.search.status, replicates)


def simulated_threshold(
    prepared: Prepared,
    criterion: AbstractCriterion,
    key: PRNGKeyArray | None,
    progress: Progress | None,
) -> Threshold:
    """Each report of progress, and an interruption, carries the latest bracket of the search."""
    bracket = 0.0, math.inf

    def report(share: float) -> None:
        nonlocal bracket
        if isinstance(share, SearchShare):
            bracket = share.bracket
        if progress is not None:
            progress(SearchShare.of(share, bracket))

    try:
        return _searched(prepared, criterion, required(key), report)
    except KeyboardInterrupt as interrupt:
        raise SearchInterrupted(bracket) from interrupt


def _searched(
    prepared: Prepared, criterion: AbstractCriterion, key: PRNGKeyArray, progress: Progress
) -> Threshold:
    estimator = prepared.estimator
    root_key, margin_key, _ = jax.random.split(key, 3)
    checked = _SEARCH_SHARE + _CHECK_SHARE
    searching = stage(progress, 0, _SEARCH_SHARE)
    found = search.run(estimator, criterion, root_key, prepared.searchable, progress=searching)
    checking = stage(progress, _SEARCH_SHARE, checked)
    gradients = one_at_a_time(
        search.checked_gradients, frozen(estimator), found, root_key, checking
    )
    scale, replicates, biases = attach_with_biases(found.root, gradients, estimator, found.found)
    # `sensitivities`, which takes separate passes, differentiates the scale alone.
    spared = estimator.is_large and (is_outermost() or takes_separate_passes())
    measuring = stage(progress, checked, 1)
    now = simulated_margin(prepared, criterion, margin_key, floats(1), measuring, not spared)
    return Threshold(
        scale=scale,
        standard_error=found.root_error,
        stable_below=found.search.rising,
        status=found.search.status,
        margin=now,
        replicates=replicates,
        searched=found.search.scale,
        step=found.effort.step,
        horizon=found.effort.horizon,
        paths=found.paths,
        gradient_biases=biases,
        bracket=found.search.known,
    )
