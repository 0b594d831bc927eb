"""`jaxepi analyze`: R0, the equilibria, and the papers' conditions."""

import numpy as np
import xarray as xr

from ..analysis.reproduction import reproduction_of
from ..errors import warn_accuracy
from ..models.dynamics import Dynamics
from ..models.equilibria import Equilibrium, endemic_states, locate_disease_free
from ..models.flows import State
from ..models.parameters import Setup
from ..models.status import Status
from ..stability.theorems import conditions
from .context import Context, Findings, Tables, is_among, reason_for
from .summaries.equilibria import AnalyzeSummary, ConditionSummary, EndemicSummary

_AT_REST = 1e-4
"""A state that changes by less than this share of itself in unit time is taken to be at rest."""


def analyze(context: Context) -> Findings:
    setup = context.problem.setup()
    dynamics = Dynamics(setup.model, setup.initial, context.problem.origin)
    reproduction = reproduction_of(dynamics)
    disease_free, status = _disease_free(dynamics)
    ruled_out = is_among(status, Status.time_dependent, Status.imported)
    candidates = [] if ruled_out else endemic_states(setup.model, setup.initial)
    endemic = _first_stable(candidates)

    missing = {"r0": reason_for(reproduction.status), "disease_free": reason_for(status)}
    if ruled_out:
        missing["endemic"] = reason_for(status)
    elif not candidates:
        missing["endemic"] = "No endemic state was found."
    elif endemic is None:
        missing["endemic"] = reason_for(Status.unstable_endemic)
    reasons = {key: reason for key, reason in missing.items() if reason}

    summary = AnalyzeSummary(
        r0=float(reproduction.value),
        disease_free=None if disease_free is None else context.state(disease_free),
        endemic=None if endemic is None else context.state(endemic.state),
        reason=" ".join(dict.fromkeys(reasons.values())) or None,
        reasons=reasons,
        other_endemic=[
            EndemicSummary(state=context.state(each.state), stable=bool(each.stable))
            for each in candidates
            if each is not endemic
        ],
        conditions=describe_conditions(setup),
    )
    tables = _equilibria(
        context, disease_free=disease_free, endemic=None if endemic is None else endemic.state
    )
    return Findings(summary, tables)


def _disease_free(dynamics: Dynamics) -> tuple[State | None, Status]:
    located = locate_disease_free(dynamics)
    if not is_among(located.status, Status.found):
        return None, located.status
    if np.abs(dynamics.field(located.x)).max() > _AT_REST * np.abs(located.x).max():
        warn_accuracy(
            "With no births, the disease-free state is the initial one less its infected. It is"
            " not at rest."
        )
    return located.public(dynamics).state, located.status


def _first_stable(candidates: list[Equilibrium]) -> Equilibrium | None:
    stable = [each for each in candidates if each.stable]
    if len(stable) > 1:
        warn_accuracy(
            f"There are {len(stable)} stable endemic states. The first is reported, and the rest"
            " under other_endemic."
        )
    return stable[0] if stable else None


def _equilibria(context: Context, **states: State | None) -> Tables:
    found = {key: state for key, state in states.items() if state is not None}
    if not found:
        return {}
    columns = {key: (("compartment", "group"), context.stacked(x)) for key, x in found.items()}
    return {"equilibria": xr.Dataset(columns, context.coordinates(next(iter(found.values()))))}


def describe_conditions(setup: Setup) -> list[ConditionSummary]:
    unlimited = "It sets no limit on this noise."
    return [
        ConditionSummary(
            name=each.name,
            holds=None if each.holds is None else bool(each.holds),
            scale=each.scale,
            applies=each.holds is not None,
            claim=each.claim,
            reason=each.reason or (unlimited if each.scale is None else None),
            bound=None if each.bound is None else np.asarray(each.bound.bound),
        )
        for each in conditions(setup.model, setup.initial)
    ]
