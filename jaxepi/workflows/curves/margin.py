"""A criterion's margin along the scale of the noise, for the figures of a threshold."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.io.datasets import LabelledArrays
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.results import Threshold
from jaxepi.stability.explore.sensitivity import margins_along_noise
from jaxepi.workflows.context import Context

REACH = 1.3
"""The curve of the margin runs this far past the threshold, so that the crossing shows."""
_REACH_WITHOUT_THRESHOLD = 3.0
_EXACT_POINTS = 25
_SIMULATED_POINTS = 8
_TOLERANCE = 0.05
"""The curve is only drawn, so the eye sets its accuracy."""


class MarginCurve(NamedTuple):
    scales: np.ndarray
    margins: np.ndarray
    errors: np.ndarray

    def table(self, level: float) -> LabelledArrays:
        """With the criterion's `level` added back, so that a probability shows as itself."""
        columns = {
            "value": ("scale", self.margins + level),
            "standard_error": ("scale", self.errors),
        }
        return LabelledArrays(columns, {"scale": self.scales}, {"level": level})


def margin_curve(
    context: Context, criterion: AbstractCriterion, found: Threshold, key: PRNGKeyArray
) -> MarginCurve:
    reach = REACH * float(found.scale) if found.found else _REACH_WITHOUT_THRESHOLD
    points = _EXACT_POINTS if criterion.exact else _SIMULATED_POINTS
    scales = np.linspace(0, reach, points)
    rough = dataclasses.replace(criterion, tolerance=_TOLERANCE)
    values, errors = margins_along_noise(
        context.problem, rough, scales, key, context.progress("curve")
    )
    return MarginCurve(scales=scales, margins=values, errors=errors)
