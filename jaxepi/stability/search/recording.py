"""The checkpoint of searches, which holds each round of paths that has been simulated."""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar

from jaxepi.numerics.arrays import as_array, is_traced
from jaxepi.numerics.contexts import assigned
from jaxepi.runtime.devices import replicated
from jaxepi.runtime.journal import Journal, Store
from jaxepi.stability.sampling.estimator import AbstractEstimator
from jaxepi.stability.sampling.replicates import Round, Sampled, simulate

_store: ContextVar[Store | None] = ContextVar("store", default=None)


def recording(store: Store | None) -> contextlib.AbstractContextManager[object]:
    """Within this, every search resumes from `store`, even one that a user's criterion makes."""
    return contextlib.nullcontext() if store is None else assigned(_store, store)


def rounds_of(estimator: AbstractEstimator) -> Callable[[Round, bool], Sampled]:
    """`simulate` for this estimator, answered from the checkpoint where that has the round."""
    store = _store.get()
    journal = None if store is None or is_traced(estimator) else Journal(store, estimator)

    def sample(plan: Round, differentiate: bool) -> Sampled:
        if journal is None or is_traced(plan):
            return simulate(estimator, plan, differentiate)
        record = journal.recall(
            (plan, differentiate), lambda: simulate(estimator, plan, differentiate)
        )
        return replicated(Sampled(*map(as_array, record)))

    return sample
