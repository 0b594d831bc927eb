"""Reporting what went wrong along paths."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.errors import ComputationError, InputError, warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State


def raised(dynamics: Dynamics, y: State) -> dict[str, Array]:
    """Each alarm's key → whether it is raised, for a path or for each path of a block."""
    return {alarm.key: y[alarm.slot][0] == alarm.code for alarm in dynamics.alarms()}


def report(dynamics: Dynamics, shares: Mapping[str, ArrayLike], *, strict: bool = True) -> None:
    """Warn of each alarm that a share of the paths raised, and fail if all of them did.

    Args:
        shares: each alarm's key → that share. For several ensembles, the largest counts.
        strict: whether an alarm that is not fatal fails too. After long work it should not.
    """
    for alarm in dynamics.alarms():
        each = np.asarray(shares[alarm.key], dtype=float)
        if (each >= 1).all() and alarm.fatal:
            raise ComputationError(alarm.message)
        if (each >= 1).all() and strict:
            raise InputError(alarm.message)
        if (each > 0).any():
            result = "which are left out" if alarm.fatal else "where it was limited"
            warn_accuracy(f"On {100 * each.max():.3g}% of paths, {result}: {alarm.message}")
