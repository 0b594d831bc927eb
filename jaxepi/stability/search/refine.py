"""The second phase of a search: closing in on the root, and meeting the tolerance there.

After each round the search does the first of these that is called for: move to a better scale,
raise the effort to remove a bias, or stay and gather more samples.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.numerics.arrays import Scalar, select
from jaxepi.stability.sampling.estimator import AbstractEstimator
from jaxepi.stability.sampling.replicates import Estimates, relative_error

from .newton import BRACKET_SLACK, SCAN_RATIO, clearly_below_root, narrowed, newton_root, next_scale
from .state import DONE, NEAR_SHARE, ROOT, SCAN, SIGNIFICANT, Search

# One round can show a small error by luck, and hide a bias. Only a rough search may stop on it.
_LEAST_ROUNDS = 3
_ROUGH_TOLERANCE = 0.04

# Gradients are noisier than values, so they get a wider tolerance. One that is slow to meet even
# that is reported with its error, rather than failing the search.
_GRADIENT_SLACK = 6
_MAX_GRADIENT_ROUNDS = 16

# The shares of the allowed error that each bias may take. As the error counts them, they leave
# over half of its square to sampling.
_STEP_BIAS_SHARE = 0.4
_TRANSIENT_SHARE = 0.25
_STEP_BIAS_SIGNIFICANT = 2.5
"""Fewer standard errors than for a sign: a needless halving of the step costs only time."""

# The last Newton step errs by the square of its relative length, but the gradient, which is taken
# where that step begins, by the length itself. It may be one tolerance long, within these limits.
_LAST_STEP_LIMITS = (1e-3, 0.03)
_PLAIN = 5
_SHORTEST = 1e-5
"""A shorter step is taken too if it is this many standard errors, down to this relative length."""

_COLLAPSED = 1e-3
"""A bracket this narrow that still holds no root was narrowed on a wrong sign."""
_MOST_DONE_SHARE = 0.95
"""A progress bar stays short of its end until the search has ended."""


def refine(
    estimator: AbstractEstimator, search: Search, estimates: Estimates, tolerance: Scalar
) -> Search:
    """The search that follows a round in the phase `ROOT` or `MEASURE`."""
    allowed = _allowed_error(estimator, search, estimates, tolerance)
    coarse = estimates.step_bias.beyond_noise(_STEP_BIAS_SIGNIFICANT) > _STEP_BIAS_SHARE * allowed
    short = estimates.transient(SIGNIFICANT) > _TRANSIENT_SHARE * allowed
    biased = coarse | short
    staying = select(
        biased,
        _with_more_effort(search, coarse, short),
        _gathering(
            search, _error_ratio(estimator, search, estimates, tolerance, allowed), tolerance
        ),
    )
    # A bias that is as large as the distance left is dealt with first.
    bias_first = biased & (estimates.error > jnp.abs(estimates.value.mean) / SIGNIFICANT)
    moves = (search.phase == ROOT) & _far_from_root(search, estimates, tolerance) & ~bias_first
    return select(moves, _moved(estimator, search, estimates), staying)


def wants_gradient(estimator: AbstractEstimator, search: Search, tolerance: Scalar) -> Array:
    """Whether the next round should be differentiated. Once not, none at this effort is again."""
    samples = search.samples
    slope = search.read(estimator).slope.mean
    gradients = jnp.where(search.phase == ROOT, samples.root_gradients(slope), samples.gradients)
    precise = relative_error(gradients, estimator) <= _GRADIENT_SLACK * tolerance
    enough = (samples.rounds >= _gradient_rounds(estimator)) | (
        precise & (samples.rounds >= _LEAST_ROUNDS)
    )
    spared = (search.phase == SCAN) & estimator.is_large
    return ~enough & ~spared & (samples.gradient_rounds == samples.rounds)


def _gradient_rounds(estimator: AbstractEstimator) -> int:
    return _LEAST_ROUNDS if estimator.is_heavy else _MAX_GRADIENT_ROUNDS


def _allowed_error(
    estimator: AbstractEstimator, search: Search, estimates: Estimates, tolerance: Scalar
) -> Scalar:
    """The standard error of the margin that would meet the tolerance."""
    change_with_scale = jnp.abs(search.scale * estimates.slope.mean)
    # A margin near zero cannot be measured to a share of itself.
    size = jnp.maximum(
        jnp.maximum(change_with_scale, jnp.abs(estimates.value.mean)), estimator.unit
    )
    return tolerance * jnp.where(search.phase == ROOT, change_with_scale, size)


def _error_ratio(
    estimator: AbstractEstimator,
    search: Search,
    estimates: Estimates,
    tolerance: Scalar,
    allowed: Scalar,
) -> Scalar:
    """The present error over the one wanted, for the result or for its gradient if that is more."""
    seeks_root = search.phase == ROOT
    of_root = newton_root(search.scale, estimates).error / (tolerance * search.scale)
    of_result = jnp.where(seeks_root, of_root, estimates.error / allowed)
    gradients = search.samples.root_gradients(estimates.slope.mean)
    of_gradient = relative_error(gradients, estimator) / (_GRADIENT_SLACK * tolerance)
    waits_for_gradient = seeks_root & (search.samples.rounds < _gradient_rounds(estimator))
    return jnp.maximum(of_result, jnp.where(waits_for_gradient, of_gradient, 0))


def _gathering(search: Search, error_ratio: Scalar, tolerance: Scalar) -> Search:
    """The search with its samples kept, and ended if they are enough."""
    least_rounds = jnp.where(tolerance < _ROUGH_TOLERANCE, _LEAST_ROUNDS, 1)
    finished = (error_ratio <= 1) & (search.samples.rounds >= least_rounds)
    # The error falls with the square root of the work.
    gathered = jnp.minimum(jnp.nan_to_num(error_ratio**-2), search.samples.rounds / least_rounds)
    before = jnp.where(search.phase == ROOT, NEAR_SHARE, 0)
    share = jnp.minimum(before + (1 - before) * gathered, _MOST_DONE_SHARE)
    return search.change(phase=jnp.where(finished, DONE, search.phase), done_share=share)


def _with_more_effort(search: Search, coarse: Bool[Array, ""], short: Bool[Array, ""]) -> Search:
    """Half the step if it is `coarse`, and twice the horizon if it is `short`."""
    return search.without_samples().change(
        finer=jnp.where(coarse, 2, 1) * search.finer,
        longer=jnp.where(short, 2, 1) * search.longer,
        # The bracket was found with the biases that are now being removed.
        low=search.low / BRACKET_SLACK,
        high=search.high * BRACKET_SLACK,
    )


def _far_from_root(search: Search, estimates: Estimates, tolerance: Scalar) -> Bool[Array, ""]:
    distance = jnp.abs(newton_root(search.scale, estimates).mean - search.scale) / search.scale
    near = distance < jnp.clip(tolerance, *_LAST_STEP_LIMITS)
    size = jnp.abs(estimates.value.mean)
    # Where one round tells the distance clearly, it would be most of the gradient's error.
    plain = (
        (search.samples.rounds == 1) & (size > _PLAIN * estimates.error) & (distance > _SHORTEST)
    )
    return plain | (~near & (size > SIGNIFICANT * estimates.value.error))


def _moved(estimator: AbstractEstimator, search: Search, estimates: Estimates) -> Search:
    """The search at its next scale, or ended if it has run out of scales."""
    bracketed = narrowed(search.without_samples(), estimates)
    moved = bracketed.change(scale=next_scale(bracketed, estimates))
    reopened = moved.change(low=search.low / BRACKET_SLACK, high=search.high * BRACKET_SLACK)
    collapsed = bracketed.high - bracketed.low < _COLLAPSED * search.scale
    moved = select(collapsed, reopened, moved)
    # The scan also hands over where the margin only comes near zero, and then turns back. A change
    # of sign that it did see may lie a little beyond its last scale.
    end = estimator.last * jnp.where(jnp.isinf(search.high), 1, 2 * SCAN_RATIO)
    exhausted = clearly_below_root(search, estimates) & (search.scale >= end)
    return select(exhausted, search.without_root(), moved)
