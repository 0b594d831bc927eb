"""From the top of a panel's likelihood to intervals for what is common, and for each unit.

To one unit, all the others amount to a normal prior on its shared and pooled values. With that as
a penalty, a unit's intervals, profiles, draws and forecasts are those of an ordinary fit.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.calibration.optimise import profile
from jaxepi.calibration.optimise.curvature import Maximum
from jaxepi.calibration.optimise.objective import Objective
from jaxepi.calibration.optimise.penalty import Bowl
from jaxepi.calibration.uncertainty import Z95
from jaxepi.numerics.arrays import floats

from .climb import Joint
from .mixed import Position
from .newton import Top, beside_likelihood, heights_at, settle

_SPREAD_DRAWS = 1000
_DRAWS_EACH = 20
"""Of the common values, for each draw of the spreads."""
_LIMITS = [0.025, 0.975]


class Common(NamedTuple):
    """The common values and the logs of the spreads, each with its 95% limits on a first axis."""

    z: Float[np.ndarray, " unknowns"]
    limits: Float[np.ndarray, "2 unknowns"]
    log_spreads: Float[np.ndarray, " pooled"]
    spread_limits: Float[np.ndarray, "2 pooled"]


def around(joint: Joint, top: Top, generator: np.random.Generator) -> tuple[Common, np.ndarray]:
    """The common values, and the covariance of each unit's point.

    With few units the spreads are uncertain, so these are averaged over the posterior of those.
    """
    ties, approximation = joint.ties, top.approximation
    z = np.asarray(top.position.common)
    if not ties.is_pooled.any():
        law = approximation.given(ties, top.log_spreads)
        limits = z + Z95 * np.outer([-1, 1], np.linalg.norm(law.common_root, axis=1))
        return Common(z, limits, top.log_spreads, np.zeros((2, 0))), np.asarray(
            law.unit_covariances()
        )
    spreads = approximation.drawn_spreads(ties, top.log_spreads, _SPREAD_DRAWS, generator)
    draws = []
    covariances = 0
    for log_spreads, copies in zip(*np.unique(spreads, axis=0, return_counts=True), strict=True):
        law = approximation.given(ties, log_spreads)
        normals = generator.normal(size=(copies * _DRAWS_EACH, law.common_root.shape[1]))
        draws.append(law.mode.common + normals @ law.common_root.T)
        gaps = (law.mode.units - top.position.units)[..., None]
        covariances += copies / len(spreads) * (law.unit_covariances() + gaps @ gaps.mT)
    limits = np.quantile(np.concatenate(draws), _LIMITS, axis=0)
    common = Common(z, limits, top.log_spreads, np.quantile(spreads, _LIMITS, axis=0))
    return common, np.asarray(covariances)


def alone(joint: Joint, top: Top, unit: int, covariance: np.ndarray) -> tuple[Objective, Maximum]:
    """One unit's objective, with the rest of the panel as a penalty, and its maximum."""
    objective = joint.objective.only([joint.objective.members[unit]])
    z = np.asarray(top.position.units[unit])
    gradient, _, information = top.quadratics[unit]
    is_common = joint.ties.is_common
    if is_common.any():
        rest = np.linalg.inv(covariance) - top.approximation.information[unit]
        values, vectors = np.linalg.eigh(rest * np.outer(is_common, is_common))
        # Uncertain spreads can leave a unit less sure than its own data make it.
        bowl = Bowl(
            floats(z), floats(-gradient * is_common), floats(vectors * values.clip(0) @ vectors.T)
        )
        objective = dataclasses.replace(
            objective, penalty=dataclasses.replace(objective.penalty, rest=bowl)
        )
        information = information + vectors * values @ vectors.T
    verdict = float(top.gains[unit]), bool(top.converged[unit]), bool(top.stalled[unit])
    return objective, Maximum(z, information, *verdict)


def shared_profile(joint: Joint, top: Top, index: int) -> profile.Profile:
    """The panel's log-likelihood along one shared entry, maximised over all but the spreads."""
    law = top.approximation.given(joint.ties, top.log_spreads)
    covariance = law.common_root @ law.common_root.T
    width = float(np.sqrt(min(covariance[index, index], 1)))
    slope = covariance[index] / covariance[index, index]
    centre = float(top.position.common[index])

    def moved(start: Position, offset: float) -> Position:
        shift = offset * slope
        return Position(start.common + shift, start.units + law.slopes @ shift)

    def noisy_heights(offsets: np.ndarray) -> np.ndarray:
        positions = [moved(top.position, offset) for offset in offsets]
        points = np.concatenate([each.units for each in positions])
        values = profile.maximised(joint.objective, points, ~joint.ties.is_common)
        ties = beside_likelihood(joint, positions, top.log_spreads)
        return (joint.by_start(values) + ties).sum(axis=1)

    best_at = {0.0: top.position}

    def height(offset: float) -> float:
        nearest = min(best_at, key=lambda known: abs(known - offset))
        start = moved(best_at[nearest], offset - nearest)
        best_at[offset] = settle(joint, start, held=(index, top)).position
        return float(heights_at(joint, [best_at[offset]], top.log_spreads).sum())

    if joint.stochastic:
        return profile.noisy_profile(noisy_heights, centre, width)
    return profile.smooth_profile(height, centre, width, centre)
