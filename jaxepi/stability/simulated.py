"""The margin and the threshold of a criterion that is estimated from paths."""

from typing import NamedTuple

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from ..errors import InputError
from ..models.status import Status, first_problem
from ..numerics.arrays import Scalar, floats
from ..numerics.loops import Progress
from . import search
from .criterion import AbstractCriterion
from .estimator import AbstractEstimator
from .replicates import attach
from .results import Margin, Threshold


class Prepared(NamedTuple):
    """An estimator, whether its margin exists, and whether a root of that can."""

    estimator: AbstractEstimator
    defined: Status
    searchable: Status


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
    prepared: Prepared, criterion: AbstractCriterion, key: PRNGKeyArray | None, scale: Scalar
) -> Margin:
    estimator = prepared.estimator
    found = search.run(estimator, criterion, required(key), prepared.defined, at=scale)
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
    found = search.run(estimator, criterion, root_key, prepared.searchable, progress=progress)
    scale, replicates = attach(found.root, found.root_gradients, estimator, found.found)
    return Threshold(
        scale=scale,
        standard_error=found.root_error,
        stable_below=found.search.rising,
        status=found.search.status,
        margin=simulated_margin(prepared, criterion, margin_key, floats(1)),
        replicates=replicates,
        searched=found.search.scale,
        step=found.effort.step,
        horizon=found.effort.horizon,
        paths=found.paths,
    )
