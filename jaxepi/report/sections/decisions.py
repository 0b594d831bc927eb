"""Words for the best plan, and for global sensitivity."""

import numpy as np

from jaxepi.report.numbers import counted, interval, number, roughly, rounded, timestamp
from jaxepi.report.vocabulary import uncertainty_words
from jaxepi.summaries.decisions import ControlSummary, JudgedSummary, LimitSummary
from jaxepi.summaries.sensitivity import IndicesSummary, SensitivitySummary

from .section import MOST_ROWS, MOST_TOLD, Section, TextTable

_PLACES = 5
"""An index is a share of 1, so what lies beyond these decimal places is only rounding."""
_MOST_LISTED = 60
"""A value with more entries, such as the weights of a network, is only counted."""


def control(summary: ControlSummary) -> Section:
    limits = summary.limit_details | {f"sum of {x}": each for x, each in summary.budgets.items()}
    sentences = [summary.reason] if summary.reason else _verdict(summary, limits)
    tables = [_plan(summary), _objective(summary), _limits(summary, limits)]
    return Section.of("Control", sentences, tables)


def _verdict(summary: ControlSummary, limits: dict[str, LimitSummary]) -> list[str]:
    name, change = summary.minimise, summary.change
    best = roughly(summary.objective, summary.standard_error)
    given = roughly(summary.baseline.mean, summary.baseline.standard_error)
    sentences = [f"Under the best plan, {name} has a mean of {best}, against {given} without it."]
    if change.interval is not None:
        sentences.append(
            f"The change is {roughly(change.mean, change.standard_error)}"
            f" ({interval(change.interval, roughly)} at 95% of the fit's draws)."
        )
    priced = [(key, x) for key, x in limits.items() if not x.price.ndim and x.price > 0]
    sentences += [
        f"Raising the limit on {key} by 1% would lower {name} by about"
        f" {roughly(each.price * abs(each.most) / 100, each.price_error * abs(each.most) / 100)}."
        for key, each in priced[:MOST_TOLD]
        if each.most
    ]
    if summary.uncertainties:
        sentences.append(f"The means allow for {uncertainty_words(summary.uncertainties)}.")
    if summary.at_fitted_values and "parameters" not in summary.uncertainties:
        sentences.append("They leave out the fit's uncertainty. For that, set simulate.draws.")
    return [*sentences, _search(summary)]


def _search(summary: ControlSummary) -> str:
    count = len(summary.starts)
    unfinished = "" if summary.converged else " The search had not converged."
    if count == 1:
        return f"There was one start, so this optimum may be only a local one.{unfinished}"
    if summary.agreeing == count:
        return f"Each of the {count} starts led to this optimum.{unfinished}"
    return (
        f"Of {count} starts, {summary.agreeing} led to this optimum and the rest to worse ones, so"
        f" it may be only a local one.{unfinished}"
    )


def _plan(summary: ControlSummary) -> TextTable:
    rows = []
    for name, value in (summary.values or summary.nearest or {}).items():
        if value.size > _MOST_LISTED:
            rows.append([name, counted(value.size, "number")])
            continue
        shown = [f"{x:,.4g}" if abs(x) < 1e4 else f"{x:,.0f}" for x in value.ravel()]
        for at, date in enumerate(summary.dates.get(name, ())):
            shown[at] += f" ({timestamp(date)})"
        labels = [f"{name}[{entry}]" if entry else name for entry in summary.labels[name]]
        rows += map(list, zip(labels, shown, strict=True))
    return TextTable(["value", "nearest" if summary.reason else "best"], rows, most=4 * MOST_ROWS)


def _judged(each: JudgedSummary) -> list[str]:
    spread = [] if each.interval is None else [interval(each.interval, roughly)]
    bias = rounded(each.step_error, each.step_error)
    return [number(each.mean, each.standard_error, each.step_error), bias, *spread]


def _columns(summary: ControlSummary) -> list[str]:
    spread = [] if summary.interval is None else ["at 95% of the draws"]
    return ["mean ± standard error", "bias of the step", *spread]


def _objective(summary: ControlSummary) -> TextTable:
    best = JudgedSummary.copying(summary, mean=summary.objective)
    rows = {"without the plan": summary.baseline, "with it": best, "change": summary.change}
    header = [summary.minimise, *_columns(summary)]
    return TextTable(header, [[title, *_judged(each)] for title, each in rows.items()])


def _limits(summary: ControlSummary, limits: dict[str, LimitSummary]) -> TextTable:
    rows = [
        [name, number(each.most), *_judged(each), _price(each)] for name, each in limits.items()
    ]
    return TextTable(["limit on", "at most", *_columns(summary), "price of one more"], rows)


def _price(limit: LimitSummary) -> str:
    return number(limit.price, np.fmax(limit.price_error, 1e-3 * limit.price))


def sensitivity(summary: SensitivitySummary) -> Section:
    results = summary.results
    sentences = [_leading(name, each) for name, each in list(results.items())[:MOST_TOLD]]
    sentences.append(
        f"Each result was computed at {summary.points:,} points. A first index is the share of the"
        " variance that a value explains alone, and a total index adds its interactions."
    )
    return Section.of("Sensitivity", sentences, [_indices(*each) for each in results.items()])


def _leading(name: str, found: IndicesSummary) -> str:
    if found.reason:
        return f"There are no indices for {name}. {found.reason}"
    if found.mean.ndim:
        return ""
    value = max(found.total, key=lambda each: float(found.total[each]))
    words = f"For {name}, {value} matters most, with a total index of {found.total[value]:.2f}."
    if found.noise_share > 0:
        words += (
            f" The model's own noise makes {100 * found.noise_share:.0f}% of a path's variance."
        )
    return words


def _indices(name: str, found: IndicesSummary) -> TextTable:
    def shown(key: str, value: str) -> str:
        index, error = getattr(found, key)[value], getattr(found, f"{key}_error")[value]
        return number(np.round(index, _PLACES) + 0, np.round(error, _PLACES))

    exists = [value for value, index in found.total.items() if np.isfinite(index).any()]
    order = sorted(exists, key=lambda value: -np.nanmax(found.total[value]))
    rows = [[value, *(shown(key, value) for key in ("first", "total", "prcc"))] for value in order]
    return TextTable([name, "first index", "total index", "partial rank correlation"], rows)
