"""`jaxepi analyze`: R0, the equilibria or the disease-free cycle, and the papers' conditions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..analysis.cycle import Cycle, disease_free_cycle
from ..analysis.reproduction import reproduction_of
from ..errors import warn_accuracy
from ..models.dynamics import Dynamics
from ..models.environment import jumps_at_random
from ..models.equilibria import Equilibrium, endemic_states, locate_disease_free, locate_endemic
from ..models.flows import State
from ..models.parameters import Setup
from ..models.periodicity import period_of, with_period
from ..models.status import Status
from ..stability.theorems import conditions
from .context import STATE, Context, Findings, Tables, is_among, reason_for
from .summaries.equilibria import AnalyzeSummary, ConditionSummary, CycleSummary, EndemicSummary

_AT_REST = 1e-4
"""A state that changes by less than this share of itself in unit time is taken to be at rest."""


@dataclass(frozen=True, kw_only=True)
class _States:
    """Where the model can stay without noise. Each missing state has its reason."""

    disease_free: State | None = None
    cycle: Cycle | None = None
    endemic: State | None = None
    other_endemic: Sequence[Equilibrium] = ()
    why_no_disease_free: str | None = None
    why_no_endemic: str | None = None


def check(context: Context) -> None:
    _ = context.dynamics


def analyze(context: Context) -> Findings:
    dynamics = with_period(context.dynamics)
    reproduction = reproduction_of(dynamics)
    seasonal = period_of(dynamics) is not None and dynamics.depends_on_time()
    states = _cycle(dynamics) if seasonal else _equilibria(dynamics)
    missing = {
        "r0": reason_for(reproduction.status),
        "disease_free": states.why_no_disease_free,
        "endemic": states.why_no_endemic,
    }
    reasons = {key: reason for key, reason in missing.items() if reason}
    cycle = states.cycle
    summary = AnalyzeSummary(
        r0=float(reproduction.value),
        r0_error=None if "r0" in reasons else float(reproduction.error),
        period=period_of(dynamics) if seasonal else None,
        disease_free=None if states.disease_free is None else context.state(states.disease_free),
        disease_free_cycle=None if cycle is None else _describe_cycle(context, cycle),
        endemic=None if states.endemic is None else context.state(states.endemic),
        reason=" ".join(dict.fromkeys(reasons.values())) or None,
        reasons=reasons,
        other_endemic=[
            EndemicSummary(state=context.state(each.state), stable=bool(each.stable))
            for each in states.other_endemic
        ],
        conditions=describe_conditions(context.problem.setup()),
    )
    return Findings(summary, _tables(context, states))


def _cycle(dynamics: Dynamics) -> _States:
    cycle = disease_free_cycle(dynamics.model, dynamics.initial, start=dynamics.origin)
    if reason := reason_for(cycle.status):
        return _States(why_no_disease_free=reason, why_no_endemic=reason)
    return _States(
        disease_free={name: values[0] for name, values in cycle.state.items()},
        cycle=cycle,
        why_no_endemic=reason_for(Status.seasonal),
    )


def _equilibria(dynamics: Dynamics) -> _States:
    disease_free, status = _disease_free(dynamics)
    reason = reason_for(status)
    if is_among(status, Status.time_dependent, Status.imported):
        return _States(why_no_disease_free=reason, why_no_endemic=reason)
    candidates = endemic_states(dynamics.model, dynamics.initial)
    endemic = _first_stable(candidates)
    why_no_endemic = None
    if not candidates:
        why_no_endemic = _why_none_was_found(dynamics)
    elif endemic is None:
        why_no_endemic = reason_for(Status.unstable_endemic)
    return _States(
        disease_free=disease_free,
        endemic=None if endemic is None else endemic.state,
        other_endemic=[each for each in candidates if each is not endemic],
        why_no_disease_free=reason,
        why_no_endemic=why_no_endemic,
    )


def _why_none_was_found(dynamics: Dynamics) -> str | None:
    if jumps_at_random(dynamics):
        status = locate_endemic(dynamics).status
        if is_among(status, Status.random_environment):
            return reason_for(status)
    return "No endemic state was found."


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


def _describe_cycle(context: Context, cycle: Cycle) -> CycleSummary:
    summary = CycleSummary(time=np.asarray(cycle.times), state=context.state(cycle.state))
    if context.scenario.clock.epoch is not None:
        summary.date = context.scenario.clock.labels(summary.time)
    return summary


def _tables(context: Context, states: _States) -> Tables:
    tables = {}
    both = {"disease_free": states.disease_free, "endemic": states.endemic}
    if found := {key: state for key, state in both.items() if state is not None}:
        tables["equilibria"] = xr.Dataset(
            {key: (("compartment", "group"), context.stacked(x)) for key, x in found.items()},
            context.coordinates(next(iter(found.values()))),
        )
    if cycle := states.cycle:
        tables["cycle"] = xr.Dataset(
            {"value": (STATE, context.stacked(cycle.state))},
            context.coordinates(cycle.state, cycle.times),
        )
    return tables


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
