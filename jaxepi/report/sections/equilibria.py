"""Words for R0, equilibria and the papers' conditions."""

from ...workflows.summaries.equilibria import AnalyzeSummary, ConditionSummary
from ..numbers import number
from .section import Section, TextTable

_VERDICTS = {True: "holds", False: "fails", None: "does not apply"}


def condition_table(conditions: list[ConditionSummary]) -> TextTable:
    rows = [
        [
            each.name,
            _VERDICTS[each.holds],
            (each.reason or "") if each.scale is None else number(each.scale),
        ]
        for each in conditions
    ]
    return TextTable(["theorem", "condition", "holds up to this factor on the noise"], rows)


def analyze(summary: AnalyzeSummary) -> Section:
    sentences = []
    if summary.r0 is not None:
        fate = "multiply" if summary.r0 > 1 else "do not multiply"
        r0 = "R0" if summary.period is None else f"Over the period of {number(summary.period)}, R0"
        sentences.append(f"{r0} is {number(summary.r0)}: without noise, a few infected {fate}.")
    if summary.endemic:
        sentences.append("There is a stable endemic state.")
    sentences.append(summary.reason or "")
    healthy = "disease-free, at the start" if summary.disease_free_cycle else "disease-free"
    candidates = {healthy: summary.disease_free, "endemic": summary.endemic}
    states = {title: state for title, state in candidates.items() if state}
    rows = [
        [name, *(number(state[name]) for state in states.values())]
        for name in next(iter(states.values()), ())
    ]
    tables = [TextTable(["compartment", *states], rows), condition_table(summary.conditions)]
    return Section.of("Equilibria", sentences, tables)
