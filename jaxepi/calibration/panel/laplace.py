"""Integrating a panel's pooled values out, in place of maximising over them.

Maximising over a value for each unit biases whatever the units share, and more units do not mend
that (Neyman and Scott, 1948). By Laplace's method, the integral is the maximum less half the log
determinant of each unit's information on its pooled values. That term changes slowly beside the
likelihood, so its gradient in the common values is measured at a few points, and tilts the
objective.
"""

import dataclasses

import numpy as np

from jaxepi.calibration.optimise import curvature
from jaxepi.calibration.optimise.penalty import Bowl
from jaxepi.numerics.arrays import floats

from .climb import Joint
from .newton import Top, moved_to_mode, settle

_SHIFT = {False: 0.02, True: 0.25}
"""On the unconstrained scale, for a smooth likelihood and for a noisy one."""
_MOST_TILTS = 10
_SETTLED = 0.3
"""The gradient is measured again until a step is shorter than this, in standard errors."""


def integrated(joint: Joint, top: Top) -> tuple[Joint, Top]:
    """The objective with the pooled values integrated out, and its maximum near `top`."""
    if not joint.ties.is_pooled.any():
        return joint, top
    if joint.stochastic:
        joint = _tilted(joint, top)
        return joint, moved_to_mode(joint, top)
    for _ in range(_MOST_TILTS):
        joint = _tilted(joint, top)
        before, top = top, settle(joint, top.position, most=2)
        root = top.approximation.given(joint.ties, top.log_spreads).common_root
        moved = np.linalg.pinv(root) @ (top.position.common - before.position.common)
        if np.linalg.norm(moved) < _SETTLED:
            break
    return joint, settle(joint, top.position)


def _tilted(joint: Joint, top: Top) -> Joint:
    ties = joint.ties
    size = len(ties.pooled)
    tilt = np.zeros(size)
    # A noisy curvature costs many filters, and a mean changes it little.
    for index in np.flatnonzero(ties.is_shared if joint.stochastic else ties.is_common):
        shift = _SHIFT[joint.stochastic] * np.eye(size)[index]
        change = _log_determinants(joint, top, shift) - _log_determinants(joint, top, -shift)
        tilt[index] = -np.nansum(change) / (4 * shift[index])
    bowl = Bowl(floats(top.position.common), floats(tilt), floats(np.zeros((size, size))))
    return dataclasses.replace(joint, prior=dataclasses.replace(joint.prior, rest=bowl))


def _log_determinants(joint: Joint, top: Top, shift: np.ndarray) -> np.ndarray:
    """Of each unit's information on its pooled values, once it has followed a common `shift`."""
    ties = joint.ties
    floor = curvature.method_for(joint.objective).axis_floor
    axes = np.array(
        [curvature.matrix_power(x.information, -0.5, floor) for x in top.quadratics[:-1]]
    )
    slopes = top.approximation.given(ties, top.log_spreads).slopes
    found = curvature.measured(
        joint.objective, np.asarray(top.position.units + slopes @ shift), axes
    )
    pooled = np.ix_(ties.is_pooled, ties.is_pooled)
    logs = np.full(len(found), np.nan)
    for unit, quadratic in enumerate(found):
        if quadratic is not None:
            information = quadratic.through(np.linalg.inv(axes[unit])).information[pooled]
            own = curvature.matrix_power(information, 1, floor=0.0)
            logs[unit] = np.linalg.slogdet(own + np.diag(np.exp(-2 * top.log_spreads)))[1]
    return logs
