"""Words for thresholds, and for what was explored around them."""

from jaxepi.report.numbers import counted, number, rounded
from jaxepi.report.vocabulary import CONVENTIONS, stable_side
from jaxepi.summaries.stability import (
    BranchSummary,
    ExploreSummary,
    FluctuationSummary,
    ThresholdSummary,
)

from .equilibria import condition_table
from .section import Section, TextTable

_MOST_ELASTICITIES = 8
_MOST_INTENSITIES = 4
"""More than these are left to the table."""
_LEAST_ELASTICITY = 1e-9
"""A smaller elasticity belongs to a value that the threshold does not depend on."""
_CLEAR = 2
"""Within this many errors of the threshold, the scenario's side is not told."""
_LIMIT_ERROR = 0.05
"""Of an interval's width: about the error of a 95% limit from some hundreds of draws."""
_KINDS = {"fold": "fold", "transcritical": "exchange of stability", "hopf": "Hopf point"}
_SIGNED = (
    "This noise leaves the positive states, so what follows is about an equation in which counts"
    " change sign. It is no verdict on an epidemic."
)


def threshold(summary: ThresholdSummary) -> Section:
    sentences = [_SIGNED if summary.leaves_positive_states else "", _finding(summary)]
    if summary.interval:
        low, high = summary.interval
        error = max(summary.standard_error or 0, _LIMIT_ERROR * (high - low))
        beyond = number(summary.probability_beyond, summary.probability_beyond_error)
        sentences.append(
            f"Over the fit's uncertainty that factor is {rounded(low, error)} to"
            f" {rounded(high, error)} (95%), and the noise lies beyond it with probability"
            f" {beyond}."
        )
    sentences += [*_residents(summary), *_beside_theorems(summary)]
    ranked = [
        [row.name, number(row.elasticity, row.standard_error)]
        for row in summary.ranked[:_MOST_ELASTICITIES]
        if abs(row.elasticity) > _LEAST_ELASTICITY
    ]
    tables = [
        _facts(summary),
        TextTable(["noise", "at the threshold"], _critical_noise(summary)),
        condition_table(summary.conditions),
        TextTable(["value", "elasticity"], ranked),
    ]
    if summary.fluctuations:
        tables += fluctuations(summary.fluctuations).tables
    return Section.of("Noise threshold", sentences, tables)


def fluctuations(summary: FluctuationSummary) -> Section:
    sentence = summary.reason or "These are from the linear noise approximation."
    table = TextTable.by_name(["compartment", "stationary sd"], summary.sd)
    return Section.of("Fluctuations", [sentence], [table])


def _is_stable(summary: ThresholdSummary) -> bool:
    """Whether the scenario's own noise is on the stable side of a threshold that was found."""
    return ((summary.scale or 0) > 1) == (summary.stable == "below")


def _residents(summary: ThresholdSummary) -> list[str]:
    """What an invader meets."""
    if summary.residents is None:
        return []

    def company(residents: list[str]) -> str:
        return ", ".join(residents) or "no other strain"

    sentences = [f"At this noise it meets {company(summary.residents)}."]
    if summary.died_out:
        sentences.append(
            f"Of the residents, {', '.join(summary.died_out)} would die out by itself."
        )
    there = summary.residents_at_threshold
    if there not in (None, summary.residents):
        sentences.append(f"At the threshold it meets {company(there or [])}.")
    return sentences


def _beside_theorems(summary: ThresholdSummary) -> list[str]:
    """A condition can hold on the unstable side, where its theorem claims something else."""
    holding = [each for each in summary.conditions if each.holds]
    if summary.scale is None or _is_stable(summary) or not holding:
        return []
    return [f"The condition of {holding[0].name} holds. Its claim is that {holding[0].claim}."]


def _finding(summary: ThresholdSummary) -> str:
    if summary.criterion is None or summary.convention is None or summary.about is None:
        scale = number(summary.scale, summary.standard_error)
        return summary.reason or f"The model is stable {summary.stable} {scale} times its noise."
    convention = CONVENTIONS[summary.convention]
    if summary.bracket is not None:
        unsettled = f"The {summary.criterion} threshold is not settled ({convention} noise)."
        return f"{unsettled} {summary.reason}"
    if summary.scale is None:
        return f"No {summary.criterion} threshold ({convention} noise). {summary.reason}"
    stable = stable_side(summary.criterion, summary.about)
    if summary.invader:
        stable = f"The invader {', '.join(summary.invader)} dies out"
    if summary.leaves_positive_states:
        stable = "The equation is stable"
    place = "on the stable side" if _is_stable(summary) else "on the unstable side"
    if abs(summary.scale - 1) < _CLEAR * (summary.standard_error or 0):
        place = "too near it to tell on which side"
    factor = f"{number(summary.scale, summary.standard_error)} times the scenario's noise"
    critical = _critical_noise(summary)
    if len(critical) == 1:
        ((name, value),) = critical
        factor = f"{name} = {value}, which is {factor}"
    there = ""
    if 1 < len(critical) <= _MOST_INTENSITIES:
        there = f" That is at {', '.join(f'{name} = {value}' for name, value in critical)}."
    return f"{stable} {summary.stable} {factor} ({convention}).{there} The scenario is {place}."


def _critical_noise(summary: ThresholdSummary) -> list[list[str]]:
    share = (summary.standard_error or 0) / (summary.scale or 1)
    return [[name, number(x, share * x)] for name, x in (summary.critical_noise or {}).items()]


def _facts(summary: ThresholdSummary) -> TextTable:
    rows = [
        ["method", str(summary.method)],
        ["critical scale", number(summary.scale, summary.standard_error)],
    ]
    own = "the model's noise" if summary.criterion is None else "the scenario's noise"
    optional = {
        f"exponent at {own}": (summary.exponent, summary.exponent_error),
        "unsmoothed probability at the threshold": (summary.probability, summary.probability_error),
        f"probability at {own}": (summary.probability_now, summary.probability_now_error),
    }
    for title, (value, error) in optional.items():
        if value is not None:
            rows.append([title, number(value, error)])
    return TextTable(["threshold", summary.criterion or ""], rows)


def explore(summary: ExploreSummary) -> Section:
    sentences = [
        f"These results are for the {summary.criterion} criterion." if summary.criterion else ""
    ]
    critical = [
        [name, found.reason or number(found.value, found.standard_error), found.stable or ""]
        for name, found in summary.critical.items()
    ]
    sentences += [
        f"The model is stable {found.stable} {name} = {number(found.value, found.standard_error)}."
        for name, found in summary.critical.items()
        if found.value is not None
    ]
    tables = [TextTable(["value", "critical at", "stable"], critical)]
    if moments := summary.moments:
        sentences.append(moments.reason or "")
        orders = zip(moments.p, moments.exponent, moments.standard_error, strict=True)
        rows = [[number(p), number(exponent, error)] for p, exponent, error in orders]
        tables.append(TextTable(["p", "g(p)"], rows))
    if worst := summary.dangerous:
        length = number(worst.norm, worst.standard_error)
        sentences.append(worst.reason or f"The most dangerous noise has the length {length}.")
        tables.append(TextTable.by_name(["most dangerous noise", "value"], worst.sigma))
    if design := summary.design:
        cheapest = f"The cheapest stable design that was found costs {number(design.cost)}."
        sentences.append(design.reason or cheapest)
        tables.append(TextTable.by_name(["design", "value"], design.values))
    if chart := summary.map:
        axes = " and ".join(chart.names)
        curves = counted(len(chart.boundaries), "boundary curve")
        sentences.append(f"The map over {axes} has {curves}.")
    if summary.branch:
        sentences += _bifurcations(summary.branch)
        rows = [
            [
                _KINDS[each.kind],
                number(each.value),
                "" if each.period is None else number(each.period),
            ]
            for each in summary.branch.points
        ]
        tables.append(TextTable(["bifurcation", summary.branch.of, "period"], rows))
    return Section.of("Exploration", sentences, tables)


def _bifurcations(summary: BranchSummary) -> list[str]:
    count = len(summary.branches)
    branches = f"{count} branch{'' if count == 1 else 'es'} of equilibria"
    points = counted(len(summary.points), "bifurcation")
    sentences = [f"Along {summary.of} the model has {branches}, with {points}."]
    if summary.reason:
        sentences.append(f"The {summary.criterion} criterion does not judge all. {summary.reason}")
    return sentences
