"""Climbing a panel's likelihood from several starts, with all the units in step.

Points are arrays of starts × units × unknowns. Every unit takes its own steps, and after each the
units of one start are brought to agree on what they share.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.calibration.optimise import starts
from jaxepi.calibration.optimise.ascent import ascend
from jaxepi.calibration.optimise.iterated import iterate_filters
from jaxepi.calibration.optimise.objective import Objective
from jaxepi.calibration.optimise.penalty import Penalty
from jaxepi.calibration.optimise.target import IMPOSSIBLE_ROW
from jaxepi.numerics.loops import Progress, stage

from .mixed import Ties

Points = Float[np.ndarray, "starts units unknowns"]

FIRST_SPREAD = 0.5
"""Until the spreads are estimated, pooled values are held together loosely."""
_EVENNESS = 0.1
"""A swarm counts as wider by this share of the mean one, since chance can make it narrow."""


class Climbed(NamedTuple):
    """Where each unit ended, whether its data are possible there, and each step's heights."""

    points: Float[np.ndarray, "units unknowns"]
    possible: np.ndarray
    trace: Float[np.ndarray, "steps starts units"]


@dataclass(frozen=True)
class Joint:
    """The objective of a panel: its units, how they are tied, and the priors of what is common."""

    objective: Objective
    ties: Ties
    prior: Penalty

    @property
    def stochastic(self) -> bool:
        return self.objective.stochastic

    def by_start(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, len(self.objective.members), *rows.shape[1:])

    def agreed(self, points: Points) -> Points:
        return np.where(self.ties.is_shared, points.mean(axis=1, keepdims=True), points)

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Objective`, where each unit gets the whole panel's gradient in what is shared."""
        points = self.agreed(self.by_start(rows))
        values, gradients = map(self.by_start, self.objective(_rows(points)))
        sound = np.isfinite(gradients).all(axis=2) & (values > IMPOSSIBLE_ROW / 2)
        means = points.mean(axis=1, keepdims=True)
        of_prior = self.prior.at(means[:, 0])[1][:, None]
        total = gradients.sum(axis=1, keepdims=True, where=sound[..., None]) + of_prior
        gaps = self.ties.is_pooled * (points - means) / FIRST_SPREAD
        gradients += self.ties.is_pooled * of_prior / points.shape[1] - gaps / FIRST_SPREAD
        gradients = np.where(self.ties.is_shared & np.isfinite(gradients), total, gradients)
        return _rows(values - (gaps**2).sum(axis=2) / 2), _rows(gradients)

    def gathered(self, swarms: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The swarms of iterated filters, moved to agree after a pass.

        A swarm moves by about its variance times the gradient. So their mean, weighted by their
        precisions, rests where the gradients add up to zero. As in the marginalised panel filter
        of Wheeler, Abkemeier and Ionides (2025), no unit resamples another's particles.
        """
        means = self.by_start(swarms.mean(axis=2))
        variances = self.by_start(swarms.var(axis=2))
        widths = variances + _EVENNESS * variances.mean(axis=1, keepdims=True) + 1e-12
        possible = self.by_start(heights > IMPOSSIBLE_ROW / 2)[..., None]
        weights = np.where(possible, 1, 1e-12) / widths
        agreed = (weights * means).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        pull = variances / (variances + FIRST_SPREAD**2)
        pooled = self.ties.is_pooled * pull * (means.mean(axis=1, keepdims=True) - means)
        shifts = np.where(self.ties.is_shared, agreed - means, pooled)
        return swarms + _rows(shifts)[..., None]


def climb(
    joint: Joint, points: Points, search: starts.Search, progress: Progress | None
) -> Climbed:
    """Where the `points` lead: by Adam or, for a particle filter, by iterated filtering first."""
    steps = search.steps or (None if search.warm is None else starts.WARM_STEPS)
    if not joint.stochastic:
        ascent = ascend(
            joint, _rows(points), steps or starts.SMOOTH_STEPS, starts.SMOOTH_RATE, progress
        )
        return _best(joint, joint.by_start(ascent.points), ascent.trace)
    objective = joint.objective
    share = 0.5 if objective.differentiable else 1
    passes = steps or starts.FILTER_PASSES
    warm = iterate_filters(
        objective,
        _rows(points),
        passes,
        starts.FILTER_REACH,
        stage(progress, 0, share),
        joint.gathered,
    )
    best = _best(joint, joint.by_start(warm.points), warm.trace)
    if not objective.differentiable:
        return best
    steps = steps or starts.NOISY_STEPS
    ascent = ascend(joint, best.points, steps, starts.NOISY_RATE, stage(progress, share, 1))
    # Gradients can mislead, so where they lead has to beat where they began.
    later = np.pad(ascent.trace, ((0, 0), (0, points[1:, :, 0].size)), constant_values=np.nan)
    return _best(joint, np.stack([ascent.points, best.points]), np.vstack([warm.trace, later]))


def _best(joint: Joint, points: Points, trace: np.ndarray) -> Climbed:
    """The shared values of the best start, and each unit's best point with those."""

    def heights_at(points: Points) -> np.ndarray:
        if joint.stochastic:
            return joint.by_start(joint.objective.mean_likelihood(_rows(points), 2))
        return joint.by_start(joint(_rows(points))[0])

    points = joint.agreed(points)
    heights = heights_at(points)
    if joint.ties.is_shared.any() and len(points) > 1:
        first = np.maximum(heights, IMPOSSIBLE_ROW).sum(axis=1).argmax()
        points = np.where(joint.ties.is_shared, points[first], points)
        heights = heights_at(points)
    return Climbed(
        points=points[heights.argmax(axis=0), np.arange(points.shape[1])],
        possible=heights.max(axis=0) > IMPOSSIBLE_ROW / 2,
        trace=trace.reshape(len(trace), -1, points.shape[1]),
    )


def _rows(by_start: np.ndarray) -> np.ndarray:
    return by_start.reshape(-1, *by_start.shape[2:])
