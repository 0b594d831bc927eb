"""Why a model has no equilibrium, cycle or R0."""

from collections.abc import Callable

import numpy as np

from jaxepi.analysis.next_generation import has_infection, linearised_flows
from jaxepi.equilibria.states import locate_disease_free, locate_endemic
from jaxepi.equilibria.uninfected import search_start
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.status import Status
from jaxepi.models.structure.periodicity import divides, period_of
from jaxepi.models.structure.size import is_large
from jaxepi.numerics.tracing.dependence import depends_on

from .case import Case, quoted, sentences, unstable_words


def _unrepeated(dynamics: Dynamics) -> list[str]:
    """The events and step curves that do not come back in every period."""
    period = period_of(dynamics)
    names = []
    for site, component in dynamics.components():
        stops = component.stops()
        if stops is None or stops.knots:
            continue
        if stops.every is None or (period is not None and not divides(stops.every, period)):
            names.append(site.name)
    return names


def _time_dependent(case: Case) -> str | None:
    if names := _unrepeated(case.dynamics):
        return (
            f"The model changes with time through {quoted(names)}, without repeating, so there is "
            "no equilibrium. To analyse the model before or after the change, remove that table. "
            "If rates use its name, make that name a parameter with the value at that time."
        )
    return None


def _not_periodic(case: Case) -> str | None:
    period = period_of(case.dynamics)
    names = _unrepeated(case.dynamics)
    if period is None:
        return _time_dependent(case)
    culprit = quoted(names) or "some rate or curve"
    return (
        f"The period is {period:g}, but {culprit} does not repeat with it, so there is no one long "
        "run to analyse. Give a period that everything shares, or remove what does not repeat."
    )


def _other_questions(case: Case) -> str | None:
    """Advice for a threshold at an endemic state that does not exist."""
    if case.criterion is None or not case.has_disease_free:
        return None
    return (
        f"{Status[case.status]} Ask about the disease-free state, or use the extinction criterion."
    )


def _imported(case: Case) -> str | None:
    dynamics = case.dynamics
    flows = dynamics.flows(0.0, dynamics.unpack(search_start(dynamics)))
    infected = set(dynamics.model.infected)
    names = [f.name for f in flows if {f.source, f.target} & infected and (f.rate != 0).any()]
    if not names:
        return None
    return f"{Status[Status.imported]} For those, let {quoted(names)} vanish with the infected."


def _no_infection(case: Case) -> str:
    if case.dynamics.model.infected and not case.dynamics.model.states_flows:
        return "The drift does not say which infections are new. For an R0, give infections too."
    if case.dynamics.model.infected:
        return "No flow is marked as infection, so there is no R0. Mark that of new infections."
    marked = any(flow.infection for flow in case.dynamics.routes())
    if marked:
        return "No compartment is listed as infected. List those that are."
    return Status[Status.no_infection]


def _grows(case: Case) -> str | None:
    dynamics = case.dynamics
    y = dynamics.unpack(search_start(dynamics))
    sources = {flow.source for flow in dynamics.routes()}
    filling = [
        name
        for name in dynamics.model.compartments
        if name not in sources
        and (dynamics.drift(0.0, y)[name] > 0).any()
        and not depends_on(lambda x, name=name: dynamics.flows(0.0, y | {name: x}), y[name])
    ]
    if not filling:
        return None
    return (
        f"Nobody leaves {quoted(filling)}, which keeps filling, so there is no equilibrium. No "
        "rate depends on it: remove it, and use the total of each flow that enters it."
    )


def _no_r0(case: Case) -> str | None:
    dynamics = case.dynamics
    if dynamics.depends_on_time() or not has_infection(dynamics) or is_large(dynamics):
        return None
    _, other = linearised_flows(dynamics, locate_disease_free(dynamics).state(dynamics))
    if np.isfinite(other).all() and np.linalg.matrix_rank(other) < len(other):
        return (
            "Some of the infected never leave while they are few, so R0 has no finite value. Give "
            "them a recovery or a death in proportion to their number."
        )
    return (
        "New infections are not in proportion to the infected while those are few, as under a "
        "power below one, so there is no R0. Use an incidence that is linear near zero."
    )


def _unstable_endemic(case: Case) -> str | None:
    return unstable_words("endemic", locate_endemic(case.dynamics).root)


def _random_environment(case: Case) -> str:
    return sentences(
        "Switching or random events change this, so no one value stands for it, and the value at "
        "their average can mislead. The stationary law describes the long run.",
        case.has_disease_free
        and "The extinction criterion's exponent says whether an infection can invade.",
    )


ADVISERS: list[tuple[Status, Callable[[Case], str | None]]] = [
    (Status.time_dependent, _time_dependent),
    (Status.not_periodic, _not_periodic),
    (Status.seasonal, _other_questions),
    (Status.no_endemic, _other_questions),
    (Status.imported, _imported),
    (Status.no_infection, _no_infection),
    (Status.grows, _grows),
    (Status.no_r0, _no_r0),
    (Status.unstable_endemic, _unstable_endemic),
    (Status.random_environment, _random_environment),
]
