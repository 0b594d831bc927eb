"""Words for ensembles and sweeps."""

from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.report.numbers import interval, number, roughly, rounded
from jaxepi.simulation.counts.names import is_whole
from jaxepi.summaries.ensembles import OutcomeSummary, SimulateSummary, SweepSummary

from .section import MOST_ROWS, MOST_TOLD, Section, TextTable

_MOMENTS = ["mean ± standard error", "bias of the step", "sd"]
_FROM_LAST_ROW = (
    "The paths go on from the filtered state at the last row, and outcomes count from there."
)
_USUAL = ("peak_size", "peak_time", "final_size")
_ROUNDING = 1e-6
"""A bias of no more than this share of a mean is none."""


def _bias(size: ArrayLike | None) -> str:
    """The size of the step's bias, which a stored result may lack."""
    return "" if size is None else rounded(size, size)


def _mean(outcome: OutcomeSummary, at: int | EllipsisType = ...) -> str:
    """The mean with the step's bias beside it, for a table that has no column for that."""
    bias = None if outcome.step_error is None else outcome.step_error[at]
    mean = number(outcome.mean[at], outcome.standard_error[at], bias)
    matters = bias is not None and np.any(bias > _ROUNDING * np.abs(outcome.mean[at]))
    return f"{mean} (bias {_bias(bias)})" if matters else mean


def _outcome_row(name: str, outcome: OutcomeSummary) -> list[str]:
    """A bias that was not resolved, but that may matter, is shown as a bound."""
    error, size, bound = outcome.standard_error, outcome.step_error, outcome.step_error_bound
    row = _row(name, outcome.mean, error, size, outcome.sd, error)
    if size is not None and bound is not None and np.any(bound > 2 * np.fmax(size, error)):
        row[1 + _MOMENTS.index("bias of the step")] = f"unsure: up to {_bias(bound)}"
    return row


def _roughly(outcome: OutcomeSummary) -> str:
    # In a sentence, one digit of the error is enough.
    bias = None if outcome.step_error is None else 10 * outcome.step_error
    return rounded(
        outcome.mean, np.fmax(10 * outcome.standard_error, 1e-3 * np.abs(outcome.mean)), bias
    )


def _when(summary: SimulateSummary, time: OutcomeSummary) -> str:
    """The mean of a time, as a date if the scenario has dates."""
    words = f"at time {_roughly(time)}"
    if not summary.date or not np.isfinite(time.mean):
        return words
    seconds = np.array(summary.date, "datetime64[s]").astype(np.int64)
    instant = np.datetime64(round(np.interp(float(time.mean), summary.time, seconds)), "s")
    # A bare date is the instant at which a row of that day is read, so the nearest one is given.
    return f"around {(instant + np.timedelta64(12, 'h')).astype('datetime64[D]')} ({words})"


def _row(
    name: str,
    mean: ArrayLike,
    error: ArrayLike,
    bias: ArrayLike | None,
    sd: ArrayLike | None,
    sd_error: ArrayLike,
) -> list[str]:
    return [name, number(mean, error, bias), _bias(bias), rounded(sd, sd_error)]


def _paths(summary: SimulateSummary) -> str:
    if is_whole(summary.solver):
        lost = f", of which {summary.diverged:,} diverged" if summary.diverged else ""
        return f"There are {summary.paths:,} paths of whole counts{lost}."
    if not (summary.diverged or summary.went_negative):
        return f"Of {summary.paths:,} paths, none diverged or went below zero."
    return (
        f"Of {summary.paths:,} paths, {summary.diverged:,} diverged and"
        f" {summary.went_negative:,} went below zero."
    )


def simulate(summary: SimulateSummary) -> Section:
    sentences = []
    outcomes = summary.outcomes
    peaks = [outcomes[name].mean for name in ("peak_size", "peak_time") if name in outcomes]
    if summary.solver and len(peaks) == 2 and np.isfinite(peaks[0]):
        size = _roughly(outcomes["peak_size"])
        when = _when(summary, outcomes["peak_time"])
        sentences.append(f"On average the infected peak at {size}, {when}.")
    sentences.append(_paths(summary))
    sentences += [
        f"For {name}, {int(each.censored):,} paths last to the end, and are not in its mean."
        for name, each in outcomes.items()
        if each.censored is not None and np.ndim(each.censored) == 0 and each.censored > 0
    ]
    if summary.from_last_row:
        sentences.append(f"{_FROM_LAST_ROW} They use the fitted values, without their uncertainty.")
    elif summary.at_fitted_values:
        sentences.append(
            "The paths use the fitted values, without their uncertainty. Their noise is fresh, so"
            " they need not follow the data."
        )
    if (added := summary.added_by_clipping) is not None:
        sentences.append(f"On average, clipping added {_mean(added)} individuals to a path.")
    shown = summary.sums.get("total", summary)
    at_the_end = [
        _row(
            name,
            mean=mean[-1],
            error=shown.mean_error[name][-1],
            bias=shown.step_error[name][-1] if shown.step_error else None,
            sd=shown.sd[name][-1],
            sd_error=shown.sd_error[name][-1],
        )
        for name, mean in shown.mean.items()
    ]
    title = "at the end" if summary.axes is None or not summary.sums else "in all, at the end"
    moments, over_draws, gradients = _outcome_tables(outcomes)
    tables = [moments, over_draws, TextTable([title, *_MOMENTS], at_the_end), gradients]
    return Section.of("Ensemble", sentences, tables)


def _outcome_tables(outcomes: dict[str, OutcomeSummary]) -> list[TextTable]:
    """The outcomes' moments, their means over a fit's draws, and their gradients."""
    moments = [_outcome_row(name, each) for name, each in outcomes.items() if each.sd is not None]
    over_draws = [
        [name, number(pooled.mean, pooled.standard_error), interval(pooled.interval)]
        for name, each in outcomes.items()
        if (pooled := each.over_draws) is not None
    ]
    gradients = [
        [name, value, number(slope, each.gradient_error[value])]
        for name, each in outcomes.items()
        for value, slope in each.gradient.items()
    ]
    return [
        TextTable(["outcome", *_MOMENTS], moments),
        TextTable(["over the fit's draws", _MOMENTS[0], "at 95% of the draws"], over_draws),
        TextTable(["gradient of the mean of", "in", "± standard error"], gradients),
    ]


def outcome(summary: OutcomeSummary) -> Section:
    sentence = f"Its mean is {number(summary.mean, summary.standard_error, summary.step_error)}."
    return Section.of("Outcome", [sentence], _outcome_tables({"this outcome": summary}))


def sweep(summary: SweepSummary) -> Section:
    sentences = []
    tables = []
    if summary.points:
        count = len(summary.diverged)
        sentences.append(_span(summary))
        sentences.append(f"The sweep ran {summary.paths:,} paths at each of {count:,} points.")
        rows = [_point(summary, at) for at in range(count)]
        tables.append(TextTable([*summary.points, *summary.outcomes], rows))
    changes = {
        name: each.difference
        for name, each in summary.interventions.items()
        if each.difference is not None
    }
    if changes:
        sentences += [_effect(name, each) for name, each in list(changes.items())[:MOST_TOLD]]
        sentences.append(_likeliest_best(summary))
        sentences.append("Each intervention ran on the same noise as the baseline.")
        levels = {name: each.outcomes for name, each in summary.interventions.items()}
        tables += [_by_variant("mean under", levels), _by_variant("change under", changes)]
        tables.append(_plans_over_draws(summary))
    every = [summary.outcomes, *(each.outcomes for each in summary.interventions.values())]
    if any(outcome.over_draws for outcomes in every for outcome in outcomes.values()):
        sentences.append(
            "A range holds the mean at 95% of the fit's draws, and so shows the fit's uncertainty."
            " An error after ± is that of sampling alone."
        )
    elif summary.at_fitted_values:
        sentences.append(
            "The errors are those of sampling alone, and leave out the fit's. For that, set"
            " simulate.draws."
        )
    if summary.from_last_row:
        sentences.append(_FROM_LAST_ROW)
    return Section.of("Sweep", sentences, tables)


def _likeliest_best(summary: SweepSummary) -> str:
    name = _leading(next(iter(summary.interventions.values())).outcomes)
    chances = {
        plan: float(drawn.chance_lowest)
        for plan, each in summary.interventions.items()
        if name and (drawn := each.outcomes[name].over_draws)
        if drawn.chance_lowest is not None and not drawn.chance_lowest.ndim
    }
    if not chances:
        return ""
    plan = max(chances, key=chances.__getitem__)
    return f"At {chances[plan]:.0%} of the fit's draws, {name} is lowest under '{plan}'."


def _plans_over_draws(summary: SweepSummary) -> TextTable:
    is_noisy = "noise" in summary.uncertainties
    rows = []
    for name in next(iter(summary.interventions.values())).outcomes:
        for plan, each in summary.interventions.items():
            if (level := each.outcomes[name].over_draws) is None:
                continue
            shown = [""] * (2 + is_noisy)
            if each.difference and (change := each.difference[name].over_draws):
                ranges = [change.interval, change.predictive_interval][: 1 + is_noisy]
                shown = [roughly(change.mean), *(interval(np.asarray(x), roughly) for x in ranges)]
            rows.append([name, plan, *shown, number(np.round(np.asarray(level.chance_lowest), 2))])
    ranges = ["at 95% of the draws", "on 95% of the paths"][: 1 + is_noisy]
    header = ["over the fit's draws", "plan", "change", *ranges, "chance of the lowest"]
    return TextTable(header, rows, most=3 * MOST_ROWS)


def _by_variant(title: str, variants: dict[str, dict[str, OutcomeSummary]]) -> TextTable:
    names = list(next(iter(variants.values())))
    rows = [[key, *(_mean(each[name]) for name in names)] for key, each in variants.items()]
    return TextTable([title, *names], rows)


def _span(summary: SweepSummary) -> str:
    """The range of the leading outcome over the points."""
    name = _leading(summary.outcomes)
    if name is None or summary.outcomes[name].mean.ndim > 1:
        return ""
    if np.isnan(summary.outcomes[name].mean).all():
        return ""
    outcome = summary.outcomes[name]
    ends = np.nanargmin(outcome.mean), np.nanargmax(outcome.mean)
    low, high = (rounded(outcome.mean[at], 10 * outcome.standard_error[at]) for at in ends)
    return f"Over {' and '.join(summary.points)}, the mean of {name} runs from {low} to {high}."


def _effect(intervention: str, changes: dict[str, OutcomeSummary]) -> str:
    name = _leading(changes)
    if name is None:
        return ""
    change = changes[name]
    if drawn := change.over_draws:
        size = f"{roughly(drawn.mean)} ({interval(drawn.interval, roughly)})"
        return f"Under '{intervention}', {name} changes by {size}."
    size = number(change.mean, change.standard_error, change.step_error)
    return f"Under '{intervention}', {name} changes by {size}."


def _leading(outcomes: dict[str, OutcomeSummary]) -> str | None:
    """The outcome that a sentence speaks of: the scenario's first, or else the final size."""
    least = min((each.mean.ndim for each in outcomes.values()), default=0)
    own = [
        name for name, each in outcomes.items() if name not in _USUAL and each.mean.ndim == least
    ]
    return next(iter([*own, *{"final_size"}.intersection(outcomes), *outcomes]), None)


def _point(summary: SweepSummary, at: int) -> list[str]:
    values = [number(x[at]) for x in summary.points.values()]
    means = [_mean(each, at) for each in summary.outcomes.values()]
    ranges = [
        f" ({interval(each.over_draws.interval[at])})" if each.over_draws else ""
        for each in summary.outcomes.values()
    ]
    return values + [mean + limits for mean, limits in zip(means, ranges, strict=True)]
