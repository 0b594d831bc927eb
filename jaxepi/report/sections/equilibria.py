"""Words for R0, equilibria and the papers' conditions."""

from typing import NamedTuple

from jaxepi.report.numbers import number
from jaxepi.summaries.base import Named
from jaxepi.summaries.equilibria import (
    AnalyzeSummary,
    ConditionSummary,
    EndemicSummary,
    RootSummary,
)
from jaxepi.workflows.advice.words import root_words

from .section import Section, TextTable


def condition_table(conditions: list[ConditionSummary]) -> TextTable:
    rows = [[each.name, each.claim, _verdict(each)] for each in conditions]
    return TextTable(["theorem", "it claims that", "its condition"], rows)


def _verdict(condition: ConditionSummary) -> str:
    if condition.holds is None:
        return condition.reason or "It does not apply."
    verdict = "It holds" if condition.holds else "It fails"
    if condition.scale is None:
        return f"{verdict}. {condition.reason or ''}".strip()
    if condition.scale == 0:
        return f"{verdict}, even without noise."
    return f"{verdict}. Its limit is {number(condition.scale)} times this noise."


class _Shown(NamedTuple):
    """An equilibrium. Results of the first release do not hold the stability of each."""

    title: str
    state: Named
    stable: bool | None
    root: RootSummary | None


def analyze(summary: AnalyzeSummary) -> Section:
    sentences = [_r0(summary), _at_start(summary), *_long_run(summary), summary.reason or ""]
    if summary.outbreak_probability or (summary.outbreak_probability == 0 and summary.r0 is None):
        chance = number(summary.outbreak_probability)
        sentences.append(f"The first cases start a major outbreak with probability {chance}.")
        sentences.append(summary.outbreak_caveat or "")
    tables = [*_state_tables(_equilibria(summary)), condition_table(summary.conditions)]
    return Section.of("Equilibria", sentences, tables)


def equilibrium(summary: EndemicSummary) -> Section:
    """One state, which may be of either kind."""
    verdict = f"Without noise it is {'stable' if summary.stable else 'unstable'}."
    sentence = verdict if summary.root else "The model cannot be linearised there."
    shown = _Shown("value", summary.state, None, None)
    root = summary.root and f"Its rightmost root is {_root(summary.root)}."
    return Section.of("Equilibrium", [sentence, root or ""], _state_tables([shown]))


def _state_tables(shown: list[_Shown]) -> list[TextTable]:
    rows = [
        [name, *(number(each.state[name]) for each in shown)]
        for name in (shown[0].state if shown else ())
    ]
    stability = [
        [each.title, "stable" if each.stable else "unstable", _root(each.root)]
        for each in shown
        if each.root is not None
    ]
    return [
        TextTable(["compartment", *map(_heading, shown)], rows),
        TextTable(["equilibrium", "without noise", "rightmost roots"], stability),
    ]


def _r0(summary: AnalyzeSummary) -> str:
    if summary.r0 is None:
        return "" if summary.period is None else f"The rates repeat every {number(summary.period)}."
    fate = "multiply" if summary.r0 > 1 else "do not multiply"
    r0 = "R0" if summary.period is None else f"Over the period of {number(summary.period)}, R0"
    return f"{r0} is {number(summary.r0)}: without noise, a few infected {fate}."


def _at_start(summary: AnalyzeSummary) -> str:
    if summary.r_at_start is None or number(summary.r_at_start) == number(summary.r0):
        return ""
    if summary.disease_free is None and summary.r0 is None:
        return f"At the start, the reproduction number is {number(summary.r_at_start)}."
    return (
        "The uninfected are not at rest in the initial state, where the reproduction number is"
        f" {number(summary.r_at_start)}."
    )


def _long_run(summary: AnalyzeSummary) -> list[str]:
    if not summary.endemic:
        return []
    if not summary.bistable:
        sentences = ["There is a stable endemic state."]
    elif summary.disease_free_stable:
        sentences = [
            "The model is bistable: an endemic state is stable too, so a large enough outbreak"
            " persists."
        ]
    else:
        sentences = [
            "The model is bistable: several endemic states are stable, and the start decides"
            " between them."
        ]
    return sentences + [
        f"Another endemic state is past a Hopf point, with the roots {_root(each.root)}."
        for each in summary.other_endemic
        if each.past_hopf and each.root is not None
    ]


def _equilibria(summary: AnalyzeSummary) -> list[_Shown]:
    shown = []
    if summary.disease_free:
        title = "disease-free, at the start" if summary.disease_free_cycle else "disease-free"
        stable = summary.disease_free_stable
        shown.append(_Shown(title, summary.disease_free, stable, summary.disease_free_root))
    endemic = [(each.state, each.stable, each.root) for each in summary.other_endemic]
    if summary.endemic:
        endemic.insert(0, (summary.endemic, True, summary.endemic_root))
    for place, (state, stable, root) in enumerate(endemic, start=1):
        title = "endemic" if len(endemic) == 1 else f"endemic {place}"
        shown.append(_Shown(title, state, stable, root))
    return shown


def _heading(shown: _Shown) -> str:
    return f"{shown.title} (unstable)" if shown.stable is False else shown.title


def _root(root: RootSummary) -> str:
    return root_words(complex(root.real, root.imaginary))
