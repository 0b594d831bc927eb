"""Each strain's invasion number, and what those say about which strains are left."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxepi.equilibria.residents import Community, end_states, holds_residents, meeting, without
from jaxepi.equilibria.states import locate_disease_free
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.stage_names import whole_names
from jaxepi.models.status import Status, reason_for
from jaxepi.models.strains import Strain, strains_of
from jaxepi.models.structure.periodicity import with_period
from jaxepi.numerics.arrays import epsilon
from jaxepi.presenting import Described

from .next_generation import constant_reproduction
from .reproduction import reproduction_of

_MOST_STRAINS = 6
_NO_REST = (
    "The residents do not come to rest, as under seasons or past a Hopf point, so no one number "
    "says whether a strain invades. Use the extinction criterion's exponent, with invader."
)
_TOO_MANY = f"Invasion numbers are given for up to {_MOST_STRAINS} strains."


@dataclass(frozen=True, repr=False)
class Invasions(Described):
    """How strains compete without noise. A strain is named by its compartments, joined by `+`.

    Attributes:
        alone: strain → its R0 with no other strain present.
        numbers: strain → its reproduction number where the others have settled without it. It
            invades if that is above 1.
        outcome: `"coexistence"`, `"exclusion"`, `"first to come"`, `"neutral"` or `"extinction"`.
        survivors: each set of strains that can be left in the long run.
        reason: why numbers are NaN, and there is no `outcome`.
    """

    alone: dict[str, float]
    numbers: dict[str, float]
    outcome: str | None
    survivors: list[list[str]]
    reason: str | None


def invasion_numbers(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> Invasions:
    """Each strain's invasion number, and whether they coexist. Not for `jit` or `grad`.

    A strain is a part of the infected that neither produces the rest nor is produced by it.

    Args:
        model: a model with several strains among its `infected`.
        initial: needed only where it sets a conserved total, as in a closed population.

    Returns:
        The numbers and the outcome, or the reason why there are none.
    """
    found = invasions_of(with_period(Dynamics(*stated(model, initial))))
    if found is None:
        raise InputError(
            "the infected make one strain, since they produce each other. List every strain's"
            " compartments as infected. If one produces another, use Extinction(invader=…)."
        )
    return found


def name_of(strain: Strain) -> str:
    return "+".join(whole_names(strain))


def invasions_of(dynamics: Dynamics) -> Invasions | None:
    """`None` unless there are several strains that infect."""
    if len(dynamics.model.infected) < 2:
        return None
    entered = {flow.target for flow in dynamics.routes() if flow.infection}
    if len(entered) < 2 or len(strains := tuple(strains_of(dynamics))) < 2:
        return None
    if len(strains) > _MOST_STRAINS:
        return Invasions({}, {}, outcome=None, survivors=[], reason=_TOO_MANY)
    reasons = []

    @functools.cache
    def number(strain: Strain, residents: Community) -> float:
        met = meeting(dynamics, strain, residents)
        if not residents:
            found = reproduction_of(met)
        elif holds_residents(met, settled := locate_disease_free(met)):
            found = constant_reproduction(met, settled)
        else:
            at_random = settled.status == Status.random_environment
            reasons.append(Status[settled.status] if at_random else _NO_REST)
            return np.nan
        reasons.extend(filter(None, [reason_for(found.status)]))
        return float(found.value)

    def invades(strain: Strain, residents: Community) -> bool:
        return number(strain, residents) > 1

    def among_others(strain: Strain) -> float:
        residents, *others = end_states(without(strains, strain), invades)
        return np.nan if others else number(strain, residents)

    alone = {name_of(strain): number(strain, ()) for strain in strains}
    numbers = {name_of(strain): among_others(strain) for strain in strains}
    ends = end_states(strains, invades)
    if reasons:
        return Invasions(alone, numbers, outcome=None, survivors=[], reason=reasons[0])
    if any(abs(each - 1) < epsilon() ** 0.5 for each in numbers.values()):
        return Invasions(alone, numbers, outcome="neutral", survivors=[], reason=None)
    survivors = [list(map(name_of, end)) for end in ends]
    return Invasions(alone, numbers, _outcome(ends, strains), survivors, reason=None)


def _outcome(ends: list[Community], strains: Community) -> str:
    if len(ends) > 1:
        return "first to come"
    return "coexistence" if ends[0] == strains else "exclusion" if ends[0] else "extinction"
