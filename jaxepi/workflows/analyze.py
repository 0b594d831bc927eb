"""`jaxepi analyze`: R0, the equilibria, and the papers' conditions."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import warn_accuracy
from ..io.results import Step
from ..models.dynamics import Dynamics
from ..models.equilibria import endemic_states, locate_disease_free
from ..models.parameters import Setup
from ..models.reproduction import reproduction_of
from ..models.status import Status
from ..stability.theorems import conditions
from .context import Context, reason_for


def analyze(context: Context) -> Step:
    setup = context.problem.setup()
    dynamics = Dynamics(setup.model, setup.initial, context.problem.origin)
    reproduction, free = reproduction_of(dynamics), locate_disease_free(dynamics)
    reasons = {"r0": reason_for(reproduction.status), "disease_free": reason_for(free.status)}
    ruled_out = reasons["disease_free"] in (Status[Status.time_dependent], Status[Status.imported])
    found = [] if ruled_out else endemic_states(setup.model, setup.initial)
    stable = [each for each in found if each.stable]
    if len(stable) > 1:
        warn_accuracy(
            f"There are {len(stable)} stable endemic states. The first is reported, and the rest"
            " under other_endemic."
        )
    if not stable:
        cause = Status[Status.unstable_endemic] if found else "No endemic state was found."
        reasons["endemic"] = reasons["disease_free"] if ruled_out else cause
    states = {}
    if not reasons["disease_free"]:
        states["disease_free"] = free.public(dynamics).state
        if np.abs(dynamics.field(free.x)).max() > 1e-4 * np.abs(free.x).max():
            warn_accuracy(
                "With no births, the disease-free state is the initial one less its infected. It is"
                " not at rest."
            )
    if stable:
        states["endemic"] = stable[0].state
    reasons = {key: reason for key, reason in reasons.items() if reason}
    summary = {
        "r0": reproduction.value,
        **{
            key: context.state(states[key]) if key in states else None
            for key in ("disease_free", "endemic")
        },
        "reason": " ".join(dict.fromkeys(reasons.values())) or None,
        "reasons": reasons,
        "other_endemic": [
            {"state": context.state(each.state), "stable": each.stable}
            for each in found
            if not stable or each is not stable[0]
        ],
        "conditions": describe_conditions(setup),
    }
    columns = {
        key: (("compartment", "group"), context.stacked(state)) for key, state in states.items()
    }
    return Step(
        summary, {"equilibria": xr.Dataset(columns, context.coordinates())} if states else {}
    )


def describe_conditions(setup: Setup) -> list[dict[str, Any]]:
    return [
        {
            "name": each.name,
            "holds": each.holds,
            "scale": each.scale,
            "applies": each.holds is not None,
            "claim": each.claim,
            "reason": (
                each.reason or ("It sets no limit on this noise." if each.scale is None else None)
            ),
            "bound": each.bound and each.bound.bound,
        }
        for each in conditions(setup.model, setup.initial)
    ]
