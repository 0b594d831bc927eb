"""The margin and the threshold of a criterion that is estimated from paths."""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from ..errors import InputError, SearchInterrupted
from ..models.status import Status, first_problem, is_among
from ..numerics.arrays import Scalar, floats, is_outermost, is_traced
from ..numerics.compiling import takes_separate_passes
from ..numerics.loops import Progress, SearchShare, stage
from . import quadrature, search
from .criterion import AbstractCriterion
from .estimator import AbstractEstimator
from .replicates import attach, attach_with_biases
from .results import Margin, Threshold

if TYPE_CHECKING:
    from .floquet import Floquet

_SEARCH_SHARE = 0.7
_CHECK_SHARE = 0.1
"""Of the work on a threshold. The rest is for the margin at the model's own noise."""


class Prepared(NamedTuple):
    """An estimator, whether its margin exists, and whether a root of that can.

    Attributes:
        floquet: the same margin without sampling, where there is such a form.
        integral: another such form, which gives way to the estimator where it is not accurate.
    """

    estimator: AbstractEstimator
    defined: Status
    searchable: Status
    floquet: "Floquet | None" = None
    integral: quadrature.Quadrature | None = None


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


def _is_resolved(result: Margin | Threshold) -> bool:
    return not is_traced(result.status) and not is_among(result.status, Status.not_converged)


def simulated_margin(
    prepared: Prepared,
    criterion: AbstractCriterion,
    key: PRNGKeyArray | None,
    scale: Scalar,
    progress: Progress | None = None,
    gradient: bool = True,
) -> Margin:
    """Without `gradient`, the result's is NaN."""
    key = required(key)
    if prepared.floquet is not None:
        return prepared.floquet.margin(scale)
    if prepared.integral is not None:
        integrated = quadrature.margin(prepared.integral, scale)
        if _is_resolved(integrated):
            return integrated
    estimator = prepared.estimator
    found = search.run(
        estimator, criterion, key, prepared.defined, at=scale, progress=progress, gradient=gradient
    )
    gradients = found.margin_gradients if gradient else found.margin_gradients + math.nan
    value, replicates = attach(found.reading.value.mean, gradients, (estimator, scale), found.found)
    return Margin(value, found.margin_error, found.search.status, replicates)


def simulated_threshold(
    prepared: Prepared,
    criterion: AbstractCriterion,
    key: PRNGKeyArray | None,
    progress: Progress | None,
) -> Threshold:
    key = required(key)
    if prepared.floquet is not None:
        return prepared.floquet.threshold(prepared.searchable)
    if prepared.integral is not None:
        integrated = quadrature.threshold(prepared.integral, prepared.searchable)
        if _is_resolved(integrated):
            if _is_resolved(integrated.margin):
                return integrated
            now = simulated_margin(prepared, criterion, key, floats(1), progress)
            return dataclasses.replace(integrated, margin=now)
    watcher = _Watcher(progress)
    try:
        return _searched(prepared, criterion, key, watcher)
    except KeyboardInterrupt as interrupt:
        raise SearchInterrupted(watcher.bracket) from interrupt


class _Watcher:
    """Keeps a search's latest bracket, and adds it to every report of progress."""

    def __init__(self, progress: Progress | None) -> None:
        self.bracket = 0.0, math.inf
        self._progress = progress

    def __call__(self, share: float) -> None:
        if isinstance(share, SearchShare):
            self.bracket = share.bracket
        if self._progress is not None:
            self._progress(SearchShare.of(share, self.bracket))


def _searched(
    prepared: Prepared, criterion: AbstractCriterion, key: PRNGKeyArray, progress: Progress
) -> Threshold:
    estimator = prepared.estimator
    root_key, margin_key, _ = jax.random.split(key, 3)
    checked = _SEARCH_SHARE + _CHECK_SHARE
    searching = stage(progress, 0, _SEARCH_SHARE)
    found = search.run(estimator, criterion, root_key, prepared.searchable, progress=searching)
    checking = stage(progress, _SEARCH_SHARE, checked)
    gradients = search.checked_gradients(estimator, found, root_key, checking)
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
