"""What the step and the horizon add to the gradient of a root.

Some of the last rounds are run again on the same noise at twice the step. The change in their
gradient gives the step's bias, and the gradient of their late drift gives the horizon's. Both use
the search's own compiled round, so they add its time and nothing else.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...numerics.arrays import frozen
from ...numerics.loops import Progress, iterate
from ...simulation.devices import replicated
from ..estimator import AbstractEstimator
from ..replicates import CHECKED_EVERY, Round, Sampled, simulate
from .driver import Finding

_KINDS = 2
Biases = Float[Array, "kinds replicates values"]


class _Checks(NamedTuple):
    """Sums of `Sampled.with_slopes` at twice the step: for the margin, and for its drift."""

    done: Int[Array, ""]
    wanted: Int[Array, ""]
    sums: Biases


def gradient_biases(
    estimator: AbstractEstimator, found: Finding, key: PRNGKeyArray, progress: Progress | None
) -> Biases:
    """Samples of the step's bias in `found.root_gradients`, and of the horizon's.

    `key` is the one that the search had.
    """
    estimator = frozen(estimator)

    def advance(checks: _Checks) -> _Checks:
        plan = _plan(estimator, found, key, checks.done)
        return _added(checks, simulate(estimator, plan, True))

    end = iterate(
        lambda checks: checks.done < checks.wanted,
        advance,
        _start(found),
        progress and (lambda checks: progress(int(checks.done) / int(checks.wanted))),
    )
    return _biases(estimator, found, end)


@eqx.filter_jit
def _start(found: Finding) -> _Checks:
    samples = found.search.samples
    rounds = jnp.where(found.found, -(-samples.gradient_rounds // CHECKED_EVERY), 0)
    sums = jnp.zeros((_KINDS, *samples.checked.shape))
    return replicated(_Checks(done=jnp.int32(0), wanted=_KINDS * rounds, sums=sums))


@eqx.filter_jit
def _plan(
    estimator: AbstractEstimator, found: Finding, key: PRNGKeyArray, done: Int[Array, ""]
) -> Round:
    search = found.search
    number = search.rounds - search.samples.rounds + CHECKED_EVERY * (done // _KINDS)
    return search.round(estimator, key, number, twice=jnp.array(True), drifting=done % _KINDS == 1)


@eqx.filter_jit
def _added(checks: _Checks, sampled: Sampled) -> _Checks:
    sums = checks.sums.at[checks.done % _KINDS].add(sampled.with_slopes)
    return replicated(checks._replace(done=checks.done + 1, sums=sums))


@eqx.filter_jit
def _biases(estimator: AbstractEstimator, found: Finding, checks: _Checks) -> Biases:
    coarse, drift = checks.sums
    step = (coarse - found.search.samples.checked) / (2**estimator.order - 1)
    changes = jnp.stack([step, drift]) / jnp.maximum(checks.wanted // _KINDS, 1).astype(float)
    # The root's gradient is a ratio, and a bias in the slope moves it too.
    through_slope = changes[..., -1:] * found.root_gradients.mean(axis=0)[None, None]
    return -(changes[..., :-1] + through_slope) / found.reading.slope.mean
