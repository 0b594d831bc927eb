"""The first phase of a search: raising the noise until the margin may have changed sign."""

import jax.numpy as jnp

from ...numerics.arrays import Scalar, select
from ..estimator import AbstractEstimator
from ..replicates import Reading
from .newton import BRACKET_SLACK, SCAN_RATIO, clearly_below_root, narrowed, next_scale
from .state import ROOT, SCAN, Search

_SHARE_OF_WORK = 0.2
"""What a whole scan counts for in a progress bar. Its rounds are few and short."""


def record_secant(estimator: AbstractEstimator, search: Search) -> Search:
    """During the scan, note the margin just sampled and its slope since the last scale."""
    margin = search.samples.read(estimator, search.effort(estimator)).value.mean
    secant = (margin - search.previous) / (search.scale - search.low)
    recorded = search.change(previous=margin, secant=secant)
    return select((search.phase == SCAN) & jnp.isfinite(margin), recorded, search)


def scan(estimator: AbstractEstimator, search: Search, reading: Reading) -> Search:
    """Go on to a larger scale, or hand over to Newton's method."""
    noiseless = search.scale == 0
    rising = jnp.where(noiseless, reading.value.mean < 0, search.rising)
    bracketed = narrowed(search.without_samples(estimator).change(rising=rising), reading)

    onward = bracketed.change(
        scale=jnp.where(noiseless, estimator.first, SCAN_RATIO * search.scale),
        done_share=_done_share(estimator, search.scale),
    )
    onward = select(search.scale >= estimator.last, search.without_root(), onward)
    handed_over = bracketed.change(
        phase=ROOT,
        hasty=False,
        low=search.low / BRACKET_SLACK,
        high=bracketed.high * BRACKET_SLACK,
        scale=next_scale(bracketed, reading),
    )
    return select(noiseless | clearly_below_root(bracketed, reading), onward, handed_over)


def _done_share(estimator: AbstractEstimator, scale: Scalar) -> Scalar:
    covered = jnp.log(scale / estimator.first) / jnp.log(estimator.last / estimator.first)
    return jnp.nan_to_num(_SHARE_OF_WORK * jnp.clip(covered, 0, 1))
