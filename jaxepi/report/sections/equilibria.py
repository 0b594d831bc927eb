"""Words for R0, equilibria and the papers' conditions."""

from jaxepi.report.numbers import number
from jaxepi.summaries.equilibria import AnalyzeSummary, ConditionSummary, EquilibriumSummary
from jaxepi.summaries.response import NEGLIGIBLE, ResponseSummary

from .section import MOST_TOLD, Section, TextTable

_ROUNDING = 1e-13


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


def condition(summary: ConditionSummary) -> Section:
    claim = f"{summary.name} claims that {summary.claim}, under a condition."
    return Section.of("Condition", [claim, _verdict(summary)], [])


def analyze(summary: AnalyzeSummary) -> Section:
    sentences = [_r0(summary), _at_start(summary), *_long_run(summary), summary.reason or ""]
    if summary.outbreak_probability or (summary.outbreak_probability == 0 and summary.r0 is None):
        chance = number(summary.outbreak_probability)
        sentences.append(f"The first cases start a major outbreak with probability {chance}.")
        sentences.append(summary.outbreak_caveat or "")
    tables = [*_state_tables(_equilibria(summary)), condition_table(summary.conditions)]
    if response := summary.r0_response:
        sentences.append(_leading_places(response))
        tables.append(_elasticities(response))
    if strains := summary.strains:
        sentences.append(strains.words)
        numbers = strains.invasion_number.items()
        rows = [[name, number(strains.r0[name]), number(each)] for name, each in numbers]
        tables.append(TextTable(["strain", "R0 alone", "invasion number"], rows))
    return Section.of("Equilibria", sentences, tables)


def _leading_places(response: ResponseSummary) -> str:
    parts = [
        f"{label} ({100 * share:.2g}%)" if share < 0.995 else f"{label} (all)"
        for shares in response.leading_places.values()
        for label, share in list(shares.items())[:1]
    ]
    return f"The largest share of R0 is from infections in {' and in '.join(parts)}." * bool(parts)


def _elasticities(response: ResponseSummary) -> TextTable:
    """For each value, the elasticity in all its entries together, and the largest of them."""
    rows = []
    for name, sizes in response.elasticity.items():
        leading = list(response.leading_entries.get(name, {}).items())[:MOST_TOLD]
        if leading or abs(sizes.sum()) > NEGLIGIBLE:
            largest = "; ".join(f"{label}: {size:.3g}" for label, size in leading)
            rows.append([name, number(round(sizes.sum(), 6) + 0), largest])
    return TextTable(["value", "elasticity of R0", "its largest entries"], rows)


def equilibrium(summary: EquilibriumSummary) -> Section:
    sentences = ["The model cannot be linearised there."]
    if summary.root:
        verdict = "stable" if summary.stable else "unstable"
        sentences = [f"Without noise it is {verdict}.", f"Its rightmost root is {summary.root}."]
    table = TextTable.by_name(["compartment", "value"], summary.state)
    return Section.of("Equilibrium", sentences, [table])


def _state_tables(states: dict[str, EquilibriumSummary]) -> list[TextTable]:
    if not states:
        return []
    headings = [
        f"{title} (unstable)" if each.stable is False else title for title, each in states.items()
    ]
    names = next(iter(states.values())).state
    rows = [[name, *(number(each.state[name]) for each in states.values())] for name in names]
    stability = [
        [title, "stable" if each.stable else "unstable", str(each.root)]
        for title, each in states.items()
        if each.root is not None
    ]
    return [
        TextTable(["compartment", *headings], rows),
        TextTable(["equilibrium", "without noise", "rightmost roots"], stability),
    ]


def _r0(summary: AnalyzeSummary) -> str:
    if summary.r0 is None:
        return "" if summary.period is None else f"The rates repeat every {number(summary.period)}."
    fate = "multiply" if summary.r0 > 1 + _ROUNDING else "do not multiply"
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
        f"Another endemic state is past a Hopf point, with the roots {each.root}."
        for each in summary.other_endemic
        if each.past_hopf and each.root is not None
    ]


def _equilibria(summary: AnalyzeSummary) -> dict[str, EquilibriumSummary]:
    """Each state by its title."""
    states = {}
    if summary.disease_free:
        title = "disease-free, at the start" if summary.disease_free_cycle else "disease-free"
        states[title] = EquilibriumSummary(
            state=summary.disease_free,
            stable=summary.disease_free_stable,
            root=summary.disease_free_root,
        )
    endemic = summary.other_endemic
    if summary.endemic:
        first = EquilibriumSummary(state=summary.endemic, stable=True, root=summary.endemic_root)
        endemic = [first, *endemic]
    for place, each in enumerate(endemic, start=1):
        states["endemic" if len(endemic) == 1 else f"endemic {place}"] = each
    return states
