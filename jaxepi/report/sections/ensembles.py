"""Words for ensembles and sweeps."""

import numpy as np

from ...workflows.summaries.ensembles import OutcomeSummary, SimulateSummary, SweepSummary
from ..numbers import number
from .section import MOST_ROWS, Section, TextTable

_MOMENTS = ["mean ± standard error", "sd"]
_MIDNIGHT = "T00:00:00"
"""Every saved date has a time of day if any needs one."""


def _mean(outcome: OutcomeSummary) -> str:
    return number(outcome.mean, outcome.standard_error)


def _roughly(outcome: OutcomeSummary) -> str:
    return number(float(f"{float(outcome.mean):.4g}"))


def simulate(summary: SimulateSummary) -> Section:
    sentences = [
        f"Of {summary.paths:,} paths, {summary.diverged:,} diverged and"
        f" {summary.went_negative:,} went below zero."
    ]
    outcomes = summary.outcomes
    if {"peak_size", "peak_time"} <= set(outcomes) and np.isfinite(outcomes["peak_size"].mean):
        start = str(summary.date[0]).removesuffix(_MIDNIGHT) if summary.date else None
        since = f" (counted from {start})" if start else ""
        sentences.append(
            f"On average the infected peak at {_roughly(outcomes['peak_size'])}, at time"
            f" {_roughly(outcomes['peak_time'])}{since}."
        )
    if summary.at_fitted_values:
        sentences.append(
            "The paths use the fitted values with fresh noise, so they need not follow the data."
        )
    by_outcome = [[name, _mean(each), number(each.sd)] for name, each in outcomes.items()]
    at_the_end = [
        [name, number(mean[-1], summary.mean_error[name][-1]), number(summary.sd[name][-1])]
        for name, mean in summary.mean.items()
    ]
    tables = [
        TextTable(["outcome", *_MOMENTS], by_outcome),
        TextTable(["at the end", *_MOMENTS], at_the_end),
    ]
    return Section.of("Ensemble", sentences, tables)


def sweep(summary: SweepSummary) -> Section:
    sentences = []
    tables = []
    if summary.points:
        count = len(summary.diverged)
        sentences.append(f"The sweep ran {summary.paths:,} paths at each of {count:,} points.")
        rows = [_point(summary, at) for at in range(min(count, MOST_ROWS + 1))]
        tables.append(TextTable([*summary.points, *summary.outcomes], rows))
    changes = {
        name: each.difference
        for name, each in summary.interventions.items()
        if each.difference is not None
    }
    if changes:
        sentences.append(
            f"{len(changes)} intervention(s) were compared with the baseline on the same noise."
        )
        rows = [[name, *map(_mean, each.values())] for name, each in changes.items()]
        tables.append(TextTable(["change under", *next(iter(changes.values()))], rows))
    return Section.of("Sweep", sentences, tables)


def _point(summary: SweepSummary, at: int) -> list[str]:
    values = [number(x[at]) for x in summary.points.values()]
    means = [number(each.mean[at], each.standard_error[at]) for each in summary.outcomes.values()]
    return values + means
