"""The gradient of a root, with what the step, the horizon and the root's own error add to it.

Some of the last rounds are run again on the same noise at twice the step, in three ways. The change
in their gradient gives the step's bias. The gradient of their late drift gives the horizon's. The
change at a little more noise carries the gradient from the last scale tried to the root. All use
the search's own compiled round, so they add its time and nothing else.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxepi.numerics.arrays import frozen
from jaxepi.numerics.loops import Progress, iterate
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.runtime.devices import replicated
from jaxepi.stability.sampling.estimator import AbstractEstimator
from jaxepi.stability.sampling.replicates import (
    CHECKED_EVERY,
    NUDGE,
    STEP_ALLOWANCE,
    Round,
    Sampled,
)

from .driver import SearchResult
from .recording import rounds_of

_KINDS = 3
_COARSE, _DRIFTING, _NUDGED = range(_KINDS)
_CARRIED_OVER = 2
"""A gradient is biased by about twice the root's relative bias, as margins go with the variance.
That is counted too, because its own bias is far noisier, and can hide."""


class _Checks(NamedTuple):
    """How many rounds have been run again, and the sum of `Sampled.with_slopes` for each kind."""

    done: Int[Array, ""]
    wanted: Int[Array, ""]
    sums: Float[Array, "kinds replicates values"]


def checked_gradients(
    estimator: AbstractEstimator, found: SearchResult, key: PRNGKeyArray, progress: Progress | None
) -> Float[Array, "4 replicates values"]:
    """Each replicate's gradient of the root, and then those of `Threshold.gradient_biases`.

    `key` is the one that the search had.
    """
    estimator = frozen(estimator)
    simulate = rounds_of(estimator)

    def advance(checks: _Checks) -> _Checks:
        plan = _plan(estimator, found, key, checks.done)
        return _added(checks, simulate(plan, True))

    end = iterate(
        lambda checks: checks.done < checks.wanted,
        advance,
        _start(found),
        progress and (lambda checks: progress(int(checks.done) / int(checks.wanted))),
    )
    return _gradients(estimator, found, end)


@jit_summary
def _start(found: SearchResult) -> _Checks:
    samples = found.search.samples
    rounds = jnp.where(found.found, -(-samples.gradient_rounds // CHECKED_EVERY), 0)
    sums = jnp.zeros((_KINDS, *samples.checked.shape))
    return replicated(_Checks(done=jnp.int32(0), wanted=_KINDS * rounds, sums=sums))


@jit_summary
def _plan(
    estimator: AbstractEstimator, found: SearchResult, key: PRNGKeyArray, done: Int[Array, ""]
) -> Round:
    search = found.search
    kind = done % _KINDS
    number = search.rounds - search.samples.rounds + CHECKED_EVERY * (done // _KINDS)
    plan = search.round(estimator, key, number, twice=jnp.array(True), drifting=kind == _DRIFTING)
    scale = jnp.where(kind == _NUDGED, (1 + NUDGE) * plan.scale, plan.scale)
    return replicated(plan._replace(scale=scale))


@jit_summary
def _added(checks: _Checks, sampled: Sampled) -> _Checks:
    sums = checks.sums.at[checks.done % _KINDS].add(sampled.with_slopes)
    return replicated(checks._replace(done=checks.done + 1, sums=sums))


@jit_summary
def _gradients(estimator: AbstractEstimator, found: SearchResult, checks: _Checks) -> Array:
    scale = found.search.scale
    samples = found.search.samples
    slope = found.estimates.slope.mean
    gradients = samples.root_gradients(slope)
    sums = checks.sums
    changes = jnp.stack(
        [
            STEP_ALLOWANCE * (sums[_COARSE] - samples.checked) / (2**estimator.order - 1),
            sums[_DRIFTING],
            (sums[_NUDGED] - sums[_COARSE]) / (NUDGE * scale),
        ]
    ) / jnp.maximum(checks.wanted // _KINDS, 1).astype(float)
    # The root's gradient is a ratio, so a change in the slope moves it too.
    through_slope = changes[..., -1:] * gradients.mean(axis=0)[None, None]
    step, horizon, by_scale = -(changes[..., :-1] + through_slope) / slope
    # Each replicate's gradient is carried to its own root, since the errors of the two are linked.
    distance = found.root - scale
    own_roots = (samples.values.mean() - samples.values) / slope
    carried = gradients + distance * by_scale + jnp.outer(own_roots, by_scale.mean(axis=0))
    # A difference over the nudge errs by about that share of itself.
    misplaced = jnp.hypot(
        found.estimates.bias / slope, NUDGE * jnp.hypot(distance, found.root_error)
    )
    return jnp.stack([carried, step, horizon, _CARRIED_OVER * misplaced / scale * carried])
