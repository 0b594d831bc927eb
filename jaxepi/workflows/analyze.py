"""`jaxepi analyze`: R0, the equilibria or the disease-free cycle, and the papers' conditions."""

import numpy as np

from ..analysis.attractors import Equilibria, equilibria_of
from ..analysis.branching import IGNORES_NOISE, has_other_noise, outbreak_of
from ..analysis.cycle import Cycle, disease_free_cycle
from ..analysis.reproduction import reproduction_of
from ..errors import warn_accuracy
from ..io.datasets import LabelledArrays
from ..models.bandwidth import warn_if_narrow
from ..models.dynamics import Dynamics
from ..models.environment import jumps_at_random
from ..models.equilibria import Equilibrium, locate_endemic
from ..models.flows import State
from ..models.parameters import Setup
from ..models.periodicity import period_of, with_period
from ..models.reproduction import effective_reproduction, obstacle_to_r0
from ..models.status import Status, is_among, reason_for
from ..models.uninfected import uninfected
from ..numerics.arrays import Scalar, epsilon, nan_unless
from ..numerics.compiling import jit_once
from ..stability.theorems import conditions
from .advice.case import unstable_words
from .advice.explanation import advice_for
from .context import STATE, Context, Findings, Tables
from .summaries.equilibria import (
    AnalyzeSummary,
    ConditionSummary,
    CycleSummary,
    EndemicSummary,
    RootSummary,
)


def check(context: Context) -> None:
    _ = context.dynamics


def analyze(context: Context) -> Findings:
    dynamics = with_period(context.dynamics)
    reproduction = reproduction_of(dynamics)
    why_no_r0 = advice_for(reproduction.status, dynamics)
    summary = AnalyzeSummary(
        r0=float(reproduction.value),
        r0_error=None if why_no_r0 else float(reproduction.error),
        r_at_start=None,
        period=None,
        disease_free=None,
        disease_free_stable=None,
        disease_free_root=None,
        disease_free_cycle=None,
        endemic=None,
        endemic_root=None,
        bistable=None,
        past_hopf=None,
        reason=None,
        reasons={"r0": why_no_r0} if why_no_r0 else {},
        other_endemic=[],
        conditions=describe_conditions(context.problem.setup()),
    )
    seasonal = period_of(dynamics) is not None and dynamics.depends_on_time()
    tables = (_add_cycle if seasonal else _add_equilibria)(summary, context, dynamics)
    _add_outbreak(summary, context)
    summary.reason = " ".join(dict.fromkeys(summary.reasons.values())) or None
    return Findings(summary, tables)


def _add_outbreak(summary: AnalyzeSummary, context: Context) -> None:
    dynamics = context.dynamics
    found = outbreak_of(dynamics)
    summary.outbreak_probability = float(found.probability)
    summary.outbreak_reason = reason_for(found.status)
    if summary.outbreak_reason is None:
        summary.outbreak_probability_error = float(found.error)
        summary.outbreak_by_case = context.state(found.by_case)
        summary.outbreak_caveat = IGNORES_NOISE if has_other_noise(dynamics) else None


def _add_cycle(summary: AnalyzeSummary, context: Context, dynamics: Dynamics) -> Tables:
    summary.period = period_of(dynamics)
    cycle = disease_free_cycle(dynamics.model, dynamics.initial, start=dynamics.origin)
    if reason := advice_for(cycle.status, dynamics):
        summary.reasons |= {"disease_free": reason, "endemic": reason}
        return {}
    first = {name: values[0] for name, values in cycle.state.items()}
    summary.disease_free = context.state(first)
    summary.disease_free_cycle = _describe_cycle(context, cycle)
    summary.reasons |= {"endemic": Status[Status.seasonal]}
    table = LabelledArrays(
        {"value": (STATE, context.stacked(cycle.state))},
        context.coordinates(cycle.state, cycle.times),
    )
    return _state_table(context, {"disease_free": first}) | {"cycle": table}


def _add_equilibria(summary: AnalyzeSummary, context: Context, dynamics: Dynamics) -> Tables:
    found = equilibria_of(dynamics)
    free = found.disease_free
    states = {}
    if reason := advice_for(free.status, dynamics):
        summary.reasons |= {"disease_free": reason}
        if is_among(free.status, Status.time_dependent):
            summary.reasons |= {"endemic": reason}
            if dynamics.model.infected:
                summary.r_at_start = float(_reproduction_at_start(dynamics))
            return {}
    else:
        states["disease_free"] = free.state
        summary.disease_free = context.state(free.state)
        summary.disease_free_root = _describe_root(free)
        summary.disease_free_stable = summary.disease_free_root and bool(free.stable)
    if _starts_elsewhere(dynamics, free):
        summary.r_at_start = float(_reproduction_at_start(dynamics))
    if found.endemic or not is_among(free.status, Status.random_environment):
        summary.bistable = found.bistable
        summary.past_hopf = found.past_hopf
    states |= _add_endemic(summary, context, dynamics, found)
    return _state_table(context, states)


def _add_endemic(
    summary: AnalyzeSummary, context: Context, dynamics: Dynamics, found: Equilibria
) -> dict[str, State]:
    """Returns the endemic states, by their names in the table."""
    for each in found.endemic:
        warn_if_narrow(dynamics, dynamics.at_rest(each.state))
    stable = [each for each in found.endemic if each.stable]
    if len(stable) > 1:
        warn_accuracy(
            f"There are {len(stable)} stable endemic states. The first is reported, and the rest"
            " under other_endemic."
        )
    states = {}
    if stable:
        states["endemic"] = stable[0].state
        summary.endemic = context.state(stable[0].state)
        summary.endemic_root = _describe_root(stable[0])
    else:
        summary.reasons |= {"endemic": _why_none_is_stable(dynamics, found)}
    others = [each for each in found.endemic if not stable or each is not stable[0]]
    summary.other_endemic = [
        EndemicSummary(
            state=context.state(each.state),
            stable=bool(each.stable),
            root=_describe_root(each),
            past_hopf=bool(each.past_hopf),
        )
        for each in others
    ]
    return states | {f"other_endemic_{n}": each.state for n, each in enumerate(others, start=1)}


def _why_none_is_stable(dynamics: Dynamics, found: Equilibria) -> str:
    if found.endemic:
        telling = max(found.endemic, key=lambda each: bool(each.past_hopf))
        return unstable_words("endemic", telling.root)
    if jumps_at_random(dynamics):
        status = locate_endemic(dynamics).status
        if is_among(status, Status.random_environment):
            return advice_for(status, dynamics) or ""
    return Status[Status.no_endemic]


def _starts_elsewhere(dynamics: Dynamics, free: Equilibrium) -> bool:
    """Whether a population is given, and does not stay as it is once its infected are gone."""
    given = uninfected(dynamics)
    start = np.array([given[name] for name in free.state])
    rest = np.array(list(free.state.values()))
    stays = np.allclose(start, rest, rtol=0, atol=epsilon() ** 0.5 * np.abs(start).max())
    without_meaning = is_among(free.status, Status.imported, Status.random_environment)
    return bool(dynamics.model.infected and start.any()) and not stays and not without_meaning


@jit_once
def _reproduction_at_start(dynamics: Dynamics) -> Scalar:
    state = uninfected(dynamics)
    defined = obstacle_to_r0(dynamics, state) == Status.found
    return nan_unless(defined, effective_reproduction(dynamics, state))


def _describe_root(equilibrium: Equilibrium) -> RootSummary | None:
    root = complex(equilibrium.root)
    return RootSummary(real=root.real, imaginary=root.imag) if np.isfinite(root) else None


def _describe_cycle(context: Context, cycle: Cycle) -> CycleSummary:
    summary = CycleSummary(time=np.asarray(cycle.times), state=context.state(cycle.state))
    if context.scenario.clock.epoch is not None:
        summary.date = context.scenario.clock.labels(summary.time)
    return summary


def _state_table(context: Context, states: dict[str, State]) -> Tables:
    if not states:
        return {}
    table = LabelledArrays(
        {key: (("compartment", "group"), context.stacked(x)) for key, x in states.items()},
        context.coordinates(next(iter(states.values()))),
    )
    return {"equilibria": table}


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
