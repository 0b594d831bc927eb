"""`jaxepi analyze`: R0, the equilibria or the disease-free cycle, and the papers' conditions."""

import numpy as np

from jaxepi.analysis.attractors import Equilibria, equilibria_of
from jaxepi.analysis.branching import caveat_of, outbreak_of
from jaxepi.analysis.cycle import disease_free_cycle
from jaxepi.analysis.invasion import invasions_of
from jaxepi.analysis.next_generation import effective_reproduction, obstacle_to_r0
from jaxepi.analysis.reproduction import reproduction_of
from jaxepi.analysis.response import response_of_r0
from jaxepi.equilibria.bandwidth import warn_if_narrow
from jaxepi.equilibria.states import Equilibrium, locate_endemic
from jaxepi.equilibria.uninfected import uninfected
from jaxepi.errors import warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.stage_names import evenly_staged, merged_stages
from jaxepi.models.status import Status, is_among, reason_for
from jaxepi.models.structure.environment import jumps_at_random
from jaxepi.models.structure.periodicity import period_of, with_period
from jaxepi.models.structure.size import is_large
from jaxepi.numerics.arrays import Scalar, epsilon, nan_unless
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.stability.theorems import conditions
from jaxepi.summaries.base import Findings, Tables, table_of
from jaxepi.summaries.equilibria import (
    AnalyzeSummary,
    add_equilibria,
    of_condition,
    of_cycle,
    of_invasions,
    of_outbreak,
)
from jaxepi.summaries.response import of_response

from .advice.case import unstable_words
from .advice.explanation import advice_for
from .context import Context

_ALWAYS_PRESENT = (
    *("r_at_start", "period", "disease_free_stable", "disease_free_root", "disease_free_cycle"),
    *("endemic_root", "bistable", "past_hopf"),
)
"""These keys have defaults, so that older results load, but are `null` rather than absent."""
_CRITICAL = 100
"""If R0 is within so many roundings of 1, the linearisation cannot tell what is stable."""


def check(context: Context) -> None:
    _ = context.dynamics


def analyze(context: Context) -> Findings:
    dynamics = with_period(context.dynamics)
    reproduction = reproduction_of(dynamics)
    why_no_r0 = advice_for(reproduction.status, dynamics)
    summary = AnalyzeSummary.partial(
        r0=reproduction.value,
        r0_error=None if why_no_r0 else reproduction.error,
        reasons={"r0": why_no_r0} if why_no_r0 else {},
        conditions=list(map(of_condition, conditions(context.problem))),
        **dict.fromkeys(_ALWAYS_PRESENT),
    )
    seasonal = period_of(dynamics) is not None and dynamics.depends_on_time()
    tables = (_add_cycle if seasonal else _add_steady_states)(summary, context, dynamics)
    if summary.r0 and not seasonal and _is_structured(context, dynamics):
        tables |= _add_response(summary, context, dynamics)
    _add_outbreak(summary, context.dynamics)
    if invasions := invasions_of(dynamics):
        summary.strains = of_invasions(invasions)
    summary.reason = " ".join(dict.fromkeys(summary.reasons.values())) or None
    return Findings(summary, tables)


def _is_structured(context: Context, dynamics: Dynamics) -> bool:
    return dynamics.axes is not None or is_large(dynamics) or bool(context.problem.pairs)


def _add_response(summary: AnalyzeSummary, context: Context, dynamics: Dynamics) -> Tables:
    problem = context.problem
    found = response_of_r0(problem, dynamics.groups)
    if not np.isfinite(found.shares).all():
        return {}
    entries = {name: problem.entries(name) for name in found.gradient}
    summary.r0_response, tables = of_response(found, context.labels.groups or (), entries)
    return tables


def _add_outbreak(summary: AnalyzeSummary, dynamics: Dynamics) -> None:
    found = outbreak_of(dynamics)
    summary.update(**of_outbreak(found, reason_for(found.status)))
    if summary.outbreak_reason is None:
        summary.outbreak_caveat = caveat_of(dynamics)


def _add_cycle(summary: AnalyzeSummary, context: Context, dynamics: Dynamics) -> Tables:
    summary.period = period_of(dynamics)
    cycle = disease_free_cycle(dynamics.model, dynamics.initial, start=dynamics.origin)
    if reason := advice_for(cycle.status, dynamics):
        summary.reasons |= {"disease_free": reason, "endemic": reason}
        if is_among(cycle.status, Status.too_large) and dynamics.model.infected:
            summary.r_at_start = float(_reproduction_at_start(dynamics))
        return {}
    found = of_cycle(context.labels.attached_to(cycle), context.scenario.clock.calendar)
    summary.disease_free = found.summary.disease_free
    summary.disease_free_cycle = found.summary.disease_free_cycle
    summary.reasons |= {"endemic": Status[Status.seasonal]}
    first = {name: values[0] for name, values in cycle.state.items()}
    return {"equilibria": table_of(context.labels, {"disease_free": first})} | found.tables


def _add_steady_states(summary: AnalyzeSummary, context: Context, dynamics: Dynamics) -> Tables:
    found = equilibria_of(dynamics)
    free = found.disease_free
    if reason := advice_for(free.status, dynamics):
        summary.reasons |= {"disease_free": reason}
        if is_among(free.status, Status.time_dependent):
            summary.reasons |= {"endemic": reason}
            if dynamics.model.infected:
                summary.r_at_start = float(_reproduction_at_start(dynamics))
            return {}
    if _starts_elsewhere(dynamics, free):
        summary.r_at_start = float(_reproduction_at_start(dynamics))
    if found.endemic or not is_among(free.status, Status.random_environment):
        summary.bistable = found.bistable
        summary.past_hopf = found.past_hopf
    _warn_of_endemic(dynamics, found.endemic)
    states = add_equilibria(summary, found)
    if summary.r0 is not None and abs(summary.r0 - 1) <= _CRITICAL * epsilon():
        summary.update(disease_free_stable=None, disease_free_root=None)
    if summary.endemic is None:
        summary.reasons |= {"endemic": _why_none_is_stable(dynamics, found)}
    return {"equilibria": table_of(context.labels, states)} if states else {}


def _warn_of_endemic(dynamics: Dynamics, endemic: list[Equilibrium]) -> None:
    for each in endemic:
        warn_if_narrow(
            dynamics, dynamics.at_rest(evenly_staged(each.state, dynamics.model.compartments))
        )
    if (stable := sum(bool(each.stable) for each in endemic)) > 1:
        warn_accuracy(
            f"There are {stable} stable endemic states. The first is reported, and the rest"
            " under other_endemic."
        )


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
    given = merged_stages(uninfected(dynamics))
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
