"""The first phase of a search: raising the noise until the margin may have changed sign."""

import jax.numpy as jnp

from jaxepi.numerics.arrays import Scalar, select
from jaxepi.stability.sampling.estimator import AbstractEstimator
from jaxepi.stability.sampling.replicates import Estimates

from .newton import (
    BRACKET_SLACK,
    SCAN_RATIO,
    clearly_below_root,
    narrowed,
    next_scale,
    sign_is_clear,
)
from .state import ROOT, SCAN, SCANNED_SHARE, SIGNIFICANT, Search

_LONGEST = 4
"""The scan extends the horizon by up to this factor to make a sign clear."""


def record_secant(estimator: AbstractEstimator, search: Search) -> Search:
    """During the scan, note the margin just sampled and its slope since the last scale."""
    estimates = search.read(estimator)
    margin = estimates.value.mean
    # A scale that is sampled again is compared with the one before it again.
    moves_on = (search.scale == 0) | sign_is_clear(estimates)
    secant = (margin - search.previous) / (search.scale - search.low)
    recorded = search.change(previous=jnp.where(moves_on, margin, search.previous), secant=secant)
    return select((search.phase == SCAN) & jnp.isfinite(margin), recorded, search)


def scan(estimator: AbstractEstimator, search: Search, estimates: Estimates) -> Search:
    """Go on to a larger scale, or hand over to Newton's method."""
    noiseless = search.scale == 0
    rising = jnp.where(noiseless, estimates.value.mean < 0, search.rising)
    bracketed = narrowed(search.without_samples().change(rising=rising), estimates)

    onward = bracketed.change(
        scale=jnp.where(noiseless, estimator.first, SCAN_RATIO * search.scale),
        done_share=_done_share(estimator, search.scale),
    )
    onward = select(search.scale >= estimator.last, search.without_root(), onward)
    handed_over = bracketed.change(
        phase=ROOT,
        hasty=False,
        done_share=SCANNED_SHARE,
        low=search.low / BRACKET_SLACK,
        high=bracketed.high * BRACKET_SLACK,
        scale=next_scale(bracketed, estimates),
    )
    if estimator.is_large:
        # Longer paths may settle a doubtful sign, for far less than Newton's gradients cost.
        unsettled = (estimates.transient(SIGNIFICANT) > 0) & (search.longer < _LONGEST)
        again = search.without_samples().change(
            hasty=False, longer=jnp.where(search.hasty, 1, 2) * search.longer
        )
        doubtful = ~sign_is_clear(estimates) & (search.hasty | unsettled)
        handed_over = select(doubtful, again, handed_over)
    return select(noiseless | clearly_below_root(bracketed, estimates), onward, handed_over)


def _done_share(estimator: AbstractEstimator, scale: Scalar) -> Scalar:
    def rounds_to(scale: Scalar) -> Scalar:
        return jnp.maximum(2 + jnp.log(scale / estimator.first) / jnp.log(SCAN_RATIO), 1)

    return jnp.nan_to_num(
        SCANNED_SHARE * jnp.minimum(rounds_to(scale) / rounds_to(estimator.last), 1)
    )
