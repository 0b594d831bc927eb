"""The summary of `analyze`."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.calibration.data.calendars import Calendar
from jaxepi.models.labels import AnyState

from .base import (
    Findings,
    Named,
    Number,
    Numbers,
    Record,
    Summary,
    Times,
    table_of,
    time_labels,
    timeline,
)
from .response import ResponseSummary

if TYPE_CHECKING:
    from jaxepi.analysis.attractors import Equilibria
    from jaxepi.analysis.branching import Outbreak
    from jaxepi.analysis.cycle import Cycle
    from jaxepi.analysis.invasion import Invasions
    from jaxepi.equilibria.states import Equilibrium
    from jaxepi.stability.theorems import Condition


class ConditionSummary(Record):
    """A published theorem's condition. It holds up to `scale` times the scenario's noise."""

    name: str
    holds: bool | None
    scale: Number
    applies: bool
    claim: str
    reason: str | None
    bound: Numbers | None


class RootSummary(Record):
    """The rightmost root at an equilibrium. If `imaginary` is not zero, it is one of a pair."""

    real: float
    imaginary: float

    def __str__(self) -> str:
        return root_words(complex(self.real, self.imaginary))


class EquilibriumSummary(Record):
    """`stable` is `None` where it is not known, as at the start of a cycle."""

    state: Named
    stable: bool | None
    root: RootSummary | None = None
    past_hopf: bool | None = None


class CycleSummary(Record):
    """One period with nobody infected. The state's arrays run over `time`."""

    time: Numbers
    date: Times | None = None
    state: Named


class StrainsSummary(Record):
    """As `Invasions`, with its outcome in `words`."""

    r0: dict[str, Number]
    invasion_number: dict[str, Number]
    outcome: str | None
    survivors: list[list[str]]
    words: str
    reason: str | None


class AnalyzeSummary(Summary):
    """R0 and the equilibria.

    Attributes:
        period: if the rates repeat. `r0` is then the periodic one, and `disease_free` is the
            state at the start of `disease_free_cycle`.
        r0_response: what moves R0, for a model that is large, or has axes or a sparse matrix.
        r_at_start: the reproduction number at the initial state less its infected, if the
            uninfected are not at rest there.
        outbreak_probability: that the initial infected start a major outbreak. `outbreak_by_case`
            is that from one case of each kind. `outbreak_reason` says why it is missing, and
            `outbreak_caveat` what it leaves out.
        endemic: a stable endemic state. `other_endemic` has the rest, stable or not.
        bistable: whether more than one equilibrium is stable.
        past_hopf: whether an endemic state is unstable through a complex pair of roots.
        strains: how they compete, if the infected hold several.
        reasons: by key, why each missing quantity is missing. `reason` joins them.
    """

    r0: Number
    r0_error: Number = None
    r0_response: ResponseSummary | None = None
    r_at_start: Number = None
    outbreak_probability: Number = None
    outbreak_probability_error: Number = None
    outbreak_by_case: Named | None = None
    outbreak_reason: str | None = None
    outbreak_caveat: str | None = None
    period: Number = None
    disease_free: Named | None
    disease_free_stable: bool | None = None
    disease_free_root: RootSummary | None = None
    disease_free_cycle: CycleSummary | None = None
    endemic: Named | None
    endemic_root: RootSummary | None = None
    bistable: bool | None = None
    past_hopf: bool | None = None
    strains: StrainsSummary | None = None
    reason: str | None
    reasons: dict[str, str]
    other_endemic: list[EquilibriumSummary]
    conditions: list[ConditionSummary]


def root_words(root: complex) -> str:
    """The root to four digits, which is what a delay's filter keeps by default."""
    return f"{root.real:.4g} ± {root.imag:.4g}i" if root.imag else f"{root.real:.4g}"


def _of_root(equilibrium: "Equilibrium") -> RootSummary | None:
    root = complex(equilibrium.root)
    return RootSummary(real=root.real, imaginary=root.imag) if np.isfinite(root) else None


def of_equilibrium(found: "Equilibrium") -> EquilibriumSummary:
    return EquilibriumSummary(
        state=found.labels.plain(found.state),
        stable=bool(found.stable),
        root=_of_root(found),
        past_hopf=bool(found.past_hopf),
    )


def add_equilibria(summary: AnalyzeSummary, found: "Equilibria") -> dict[str, AnyState]:
    """Add the states to `summary`, and return them by their names in its table."""
    states: dict[str, AnyState] = {}
    free = found.disease_free
    if free.found:
        states["disease_free"] = free.state
        summary.disease_free = free.labels.plain(free.state)
        summary.disease_free_root = _of_root(free)
        summary.disease_free_stable = summary.disease_free_root and bool(free.stable)
    stable = next((each for each in found.endemic if each.stable), None)
    if stable is not None:
        states["endemic"] = stable.state
        summary.endemic = stable.labels.plain(stable.state)
        summary.endemic_root = _of_root(stable)
    others = [each for each in found.endemic if each is not stable]
    summary.other_endemic = list(map(of_equilibrium, others))
    return states | {f"other_endemic_{n}": each.state for n, each in enumerate(others, start=1)}


def of_invasions(found: "Invasions") -> StrainsSummary:
    words = found.reason or f"Without noise, {_competition(found)}"
    return StrainsSummary.copying(found, r0=found.alone, invasion_number=found.numbers, words=words)


def _competition(found: "Invasions") -> str:
    left = [" and ".join(each) or "no strain" for each in found.survivors]
    if found.outcome == "coexistence":
        if len(found.numbers) == 2:
            return "the strains coexist: each can invade the other."
        return "the strains can coexist: each can invade whatever the others leave."
    if found.outcome == "exclusion":
        losers = " and ".join(each for each in found.numbers if each not in found.survivors[0])
        verb = "excludes" if len(found.survivors[0]) == 1 else "coexist, and exclude"
        return f"{left[0]} {verb} {losers}."
    if found.outcome == "first to come":
        return (
            f"the first to come wins: either {' or '.join(left)} is left, and keeps out the rest."
        )
    if found.outcome == "neutral":
        return "a strain neither grows nor declines among the others, so the start decides."
    return "no strain persists."


def of_outbreak(found: "Outbreak", reason: str | None) -> dict[str, object]:
    """The outbreak's keys in an `AnalyzeSummary`. A `reason` says why it has no probability."""
    fields = {"outbreak_probability": found.probability, "outbreak_reason": reason}
    if reason is None:
        fields["outbreak_probability_error"] = found.error
        fields["outbreak_by_case"] = found.labels.plain(found.by_case)
    return fields


def of_cycle(cycle: "Cycle", calendar: Calendar | None = None) -> Findings[AnalyzeSummary]:
    labels = cycle.labels
    course = CycleSummary(time=np.asarray(cycle.times), state=labels.plain(cycle.state))
    if calendar is not None:
        course.date = time_labels(course.time, calendar)
    summary = AnalyzeSummary.partial(
        period=cycle.period,
        disease_free={name: x[0] for name, x in course.state.items()},
        disease_free_cycle=course,
    )
    table = table_of(labels, {"value": cycle.state}, ("time",), timeline(course.time, calendar))
    return Findings(summary, {"cycle": table})


def of_condition(condition: "Condition") -> ConditionSummary:
    unlimited = "It sets no limit on this noise." if condition.scale is None else None
    return ConditionSummary.copying(
        condition,
        holds=None if condition.holds is None else bool(condition.holds),
        applies=condition.holds is not None,
        reason=condition.reason or unlimited,
        bound=condition.bound and condition.bound.bound,
    )
