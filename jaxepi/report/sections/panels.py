"""Words for a step that was taken for each unit of a panel."""

from collections.abc import Callable

import numpy as np

from jaxepi.calibration.panel.log import listing
from jaxepi.report.numbers import counted, interval, number, timestamp
from jaxepi.summaries.calibration import FitSummary
from jaxepi.summaries.forecasts import ForecastSummary
from jaxepi.summaries.panels import PanelSummary

from .section import Section, TextTable

_MOST_UNITS = 60
"""A row for each unit is the answer itself, so the table may be long."""
_MOST_VALUES = 6


def of_panel(
    step: str, summary: PanelSummary, of_unit: Callable[[dict[str, object]], Section]
) -> Section:
    """`of_unit` gives the section that the `step` has for one unit's object."""
    units = {name: each for name, each in summary.units.items() if "format" in each}
    title = of_unit(next(iter(units.values()))).title
    sentences = [f"The panel has {counted(len(summary.units), 'unit')}."]
    if summary.failed:
        sentences.append(f"{len(summary.failed)} failed: {listing(list(summary.failed))}.")
    if step == "fit":
        own = _fit(summary, {name: FitSummary.from_json(each) for name, each in units.items()})
    elif step == "forecast":
        own = _forecast(summary, {k: ForecastSummary.from_json(x) for k, x in units.items()})
    else:
        rows = [[name, of_unit(each).answer] for name, each in units.items()]
        own = Section.of(title, [], [TextTable([summary.by, "finding"], rows, _MOST_UNITS)])
    later = rest(summary)
    return Section.of(title, [*sentences, own.answer, later.answer], own.tables)


def rest(summary: PanelSummary) -> Section:
    """The part of a section that comes after the estimates, or after the forecasts."""
    if "poor_fits" in summary.model_fields_set:
        poor = summary.poor_fits
        words = f"The model fits poorly in {counted(len(poor), 'unit')}: {listing(poor)}."
        return Section.of("Checks of the fit", [words if poor else "No unit fails a check."], [])
    if (scored := summary.backtest) is None:
        return Section.of("Backtest", [], [])
    scores = ", ".join(
        f"{number(score, scored.relative_score_error[name])} for '{name}'"
        for name, score in scored.relative_score.items()
    )
    words = (
        f"On {scored.forecasts:,} held-out values the 50% and 90% bands covered"
        f" {scored.coverage[0.5] or 0:.0%} and {scored.coverage[0.9] or 0:.0%}. The score over that"
        f" of no change was {scores}, as a geometric mean over the units; lower is better."
    )
    return Section.of("Backtest", [words], [])


def _entries(name: str, values: np.ndarray) -> list[tuple[str, tuple[int, ...]]]:
    return [(name + (str(list(at)) if at else ""), at) for at in np.ndindex(values.shape)]


def _fit(summary: PanelSummary, fits: dict[str, FitSummary]) -> Section:
    verdict = {None: "Nothing was estimated", True: "It converged", False: "It did not converge"}
    height = number(summary.log_likelihood, summary.log_likelihood_error)
    words = f"{verdict[summary.converged]} ({summary.method} method), and the log-likelihoods"
    words += f" add up to {height}."
    common = {name: (x, summary.interval[name]) for name, x in summary.estimate.items()}
    for name, each in summary.pooled.items():
        common[f"mean of {name}"] = each.mean, each.mean_interval
        common[f"spread of {name}"] = each.spread, each.spread_interval
    rows = [
        [label, number(values[at]), interval(limits[at])]
        for name, (values, limits) in common.items()
        for label, at in _entries(name, values)
    ]
    header = ["in common", "estimate", f"95% interval ({summary.interval_method})"]
    own = [
        (name, label, at)
        for name, values in next(iter(fits.values())).estimate.items()
        for label, at in _entries(name, values)
        if name not in summary.estimate
    ][:_MOST_VALUES]
    by_unit = [
        [
            unit,
            number(fit.log_likelihood, fit.log_likelihood_error),
            *(number(fit.estimate[name][at]) for name, _, at in own),
        ]
        for unit, fit in fits.items()
    ]
    headings = [summary.by, "log-likelihood", *(label for _, label, _ in own)]
    tables = [TextTable(header, rows, _MOST_UNITS), TextTable(headings, by_unit, _MOST_UNITS)]
    return Section.of("Fit", [words], tables)


def _forecast(summary: PanelSummary, forecasts: dict[str, ForecastSummary]) -> Section:
    first = next(iter(forecasts.values()))
    words = (
        f"The forecasts reach {timestamp(first.time[-1])}. The hub's file is {summary.submission}."
    )
    tables = [
        TextTable(
            [f"{column}, by {summary.by}", *map(str, bands)],
            [
                [unit, *(number(values[-1]) for values in each.quantiles[column].values())]
                for unit, each in forecasts.items()
            ],
            _MOST_UNITS,
        )
        for column, bands in first.quantiles.items()
    ]
    return Section.of("Forecast", [words], tables)
