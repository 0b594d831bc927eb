"""The margin and the threshold of a criterion that is estimated from paths."""

from typing import TYPE_CHECKING, NamedTuple

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from ..errors import InputError
from ..models.status import Status, first_problem
from ..numerics.arrays import Scalar, floats
from ..numerics.loops import Progress, stage
from . import search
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
    """

    estimator: AbstractEstimator
    defined: Status
    searchable: Status
    floquet: "Floquet | None" = None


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
) -> Margin:
    key = required(key)
    if prepared.floquet is not None:
        return prepared.floquet.margin(scale)
    estimator = prepared.estimator
    found = search.run(estimator, criterion, key, prepared.defined, at=scale, progress=progress)
    value, replicates = attach(
        found.reading.value.mean, found.margin_gradients, (estimator, scale), found.found
    )
    return Margin(value, found.margin_error, found.search.status, replicates)


def simulated_threshold(
    prepared: Prepared,
    criterion: AbstractCriterion,
    key: PRNGKeyArray | None,
    progress: Progress | None,
) -> Threshold:
    estimator = prepared.estimator
    root_key, margin_key, _ = jax.random.split(required(key), 3)
    if prepared.floquet is not None:
        return prepared.floquet.threshold(prepared.searchable)
    checked = _SEARCH_SHARE + _CHECK_SHARE
    searching = stage(progress, 0, _SEARCH_SHARE)
    found = search.run(estimator, criterion, root_key, prepared.searchable, progress=searching)
    checking = stage(progress, _SEARCH_SHARE, checked)
    gradients = search.checked_gradients(estimator, found, root_key, checking)
    scale, replicates, biases = attach_with_biases(found.root, gradients, estimator, found.found)
    return Threshold(
        scale=scale,
        standard_error=found.root_error,
        stable_below=found.search.rising,
        status=found.search.status,
        margin=simulated_margin(
            prepared, criterion, margin_key, floats(1), stage(progress, checked, 1)
        ),
        replicates=replicates,
        searched=found.search.scale,
        step=found.effort.step,
        horizon=found.effort.horizon,
        paths=found.paths,
        gradient_biases=biases,
    )
