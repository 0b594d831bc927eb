"""The summary of a fit, and of its checks."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.io.datasets import LabelledArrays
from jaxepi.numerics.quantile_levels import LEVELS

from .arviz import draw_table
from .base import (
    Findings,
    Named,
    Number,
    Numbers,
    Record,
    Summary,
    Tables,
    Times,
    table_of,
    time_labels,
    timeline,
)
from .data import by_column

if TYPE_CHECKING:
    from jaxepi.calibration.data.series import Data
    from jaxepi.calibration.filters.evaluation import Filtering
    from jaxepi.calibration.forecast.checks import FitChecks
    from jaxepi.calibration.forecast.samples import PredictiveSamples
    from jaxepi.calibration.posterior.base import Posterior
    from jaxepi.calibration.result import Fit


class DateSummary(Record):
    """An estimated time and its 95% limits, as ISO dates. An open end is `None`."""

    estimate: str | None
    interval: tuple[str | None, str | None]


class ResidualsSummary(Record):
    """As `jaxepi.Residuals`."""

    scores: Numbers
    coverage: dict[float, Number]
    autocorrelation: Numbers
    calibration_p: Number
    independence_p: Number


class ChecksSummary(Record):
    """As `jaxepi.FitChecks`."""

    aic: Number
    aic_error: Number
    benchmark_aic: Number
    residuals: dict[str, ResidualsSummary]
    faults: list[str]


class PriorSummary(Record):
    """As `jaxepi.PriorCheck`."""

    inside: dict[str, Number]
    failed: Number


class FitSummary(Summary):
    """Estimates and diagnostics. The keys from `r_hat` on are there for a posterior only.

    Attributes:
        interval: 95% limits, on a last axis of two.
        step_change: in a filter's log-likelihood, at half its step.
        dates: the estimated times of curves and events, if the clock has dates.
        converged: `None` if nothing was estimated.
        rt: level → the reproduction number over time. It is absent if the fit failed.
        rt_smoothed: the same, given later rows too.
        penalised: whether the priors acted as penalties. The log-likelihood leaves them out.
        complete: column → the shares of its newest rows that were taken to be reported so far.
    """

    method: str | None
    estimate: Named
    interval: Named
    interval_method: str | None
    dates: dict[str, DateSummary] = {}
    log_likelihood: Number
    log_likelihood_error: Number
    step_change: Number = None
    r0: Number
    r0_interval: tuple[float, float] | None
    reason: str | None
    converged: bool | None
    seed: int | None
    time: Times | None
    conditional_log_likelihood: Numbers | None
    effective_sample_size: Numbers | None
    filtered_mean: Named
    filtered_sd: Named
    rt: dict[float, Numbers] | None = None
    rt_smoothed: dict[float, Numbers] | None = None
    penalised: bool = False
    complete: Named = {}
    checks: ChecksSummary | None = None
    prior_check: PriorSummary | None = None
    r_hat: Named = {}
    effective_draws: Named = {}
    posterior_sd: Named = {}
    divergences: int = 0
    acceptance: Number = None


def of_filtering(found: "Filtering") -> FitSummary:
    return FitSummary.partial(
        log_likelihood=found.log_likelihood,
        log_likelihood_error=found.log_likelihood_error,
        conditional_log_likelihood=found.conditional,
        effective_sample_size=found.effective_size,
        filtered_mean=found.labels.plain(found.mean),
        filtered_sd=found.labels.plain(found.sd),
    )


def of_fit(found: "Fit") -> Findings[FitSummary]:
    data = found.fitted.data
    filtering = found.filtering
    summary = of_filtering(filtering)
    summary.update(
        method=found.fitted.likelihood.name,
        estimate=found.estimate,
        interval=found.interval,
        interval_method="profile" if found.profiles else "wald",
        r0=found.r0,
        r0_interval=found.r0_interval,
        converged=found.converged,
        time=time_labels(data.times, data.calendar),
    )
    if found.step_change is not None:
        summary.step_change = found.step_change
    if shares := found.fitted.complete():
        summary.complete = shares
    axis = timeline(data.times, data.calendar)
    missing = np.isnan(list(data.series.values())).all(axis=0)
    rows = {"conditional_log_likelihood": np.where(missing, np.nan, filtering.conditional)}
    if filtering.effective_size is not None:
        rows["effective_sample_size"] = np.asarray(filtering.effective_size)
    moments = {"mean": filtering.mean, "sd": filtering.sd}
    tables = {
        "diagnostics": LabelledArrays({key: ("time", x) for key, x in rows.items()}, axis),
        "filtered": table_of(filtering.labels, moments, ("time",), axis),
    }
    tables |= _estimate_tables(found)
    if found.posterior is not None:
        tables |= add_posterior(summary, found.posterior)
    return Findings(summary, tables)


def _estimate_tables(found: "Fit") -> Tables:
    """The estimates, their draws, the optimiser's trace and any profiles."""
    fitted = found.fitted
    if not fitted.selection.names:
        return {}
    labels = {"parameter": fitted.selection.labels(fitted.problem.values)}
    low, high = np.concatenate([pair.reshape(-1, 2) for pair in found.interval.values()]).T
    columns = {"estimate": fitted.selection.known(fitted.problem.values), "low": low, "high": high}
    draws: dict[str, object] = {"value": (("draw", "parameter"), fitted.draws)}
    if fitted.proposal is not None:
        draws["log_proposal"] = "draw", fitted.proposal
    tables: Tables = {
        "estimates": LabelledArrays(
            {name: ("parameter", x) for name, x in columns.items()}, labels
        ),
        "draws": LabelledArrays(draws, labels),
        "climb": LabelledArrays({"log_likelihood": (("step", "start"), found.trace)}, {}),
    }
    if found.profiles:
        tables["profiles"] = _profiles(found.profiles)
    return tables


def _profiles(profiles: dict[str, tuple[np.ndarray, np.ndarray]]) -> LabelledArrays:
    values, heights = zip(*profiles.values(), strict=True)
    columns = {
        "parameter": np.repeat(list(profiles), [len(each) for each in values]),
        "value": np.concatenate(values),
        "log_likelihood": np.concatenate(heights),
    }
    return LabelledArrays({name: ("point", x) for name, x in columns.items()}, {})


def add_posterior(summary: FitSummary, posterior: "Posterior") -> Tables:
    """Add the diagnostics to `summary`, and return the draws in the groups that ArviZ reads."""
    summary.update(
        interval_method="posterior",
        r_hat=posterior.r_hat,
        effective_draws=posterior.effective_size,
        posterior_sd={name: x.std(axis=(0, 1)) for name, x in posterior.draws.items()},
        divergences=int(posterior.diverging.sum()),
    )
    if posterior.acceptance is not None:
        summary.acceptance = posterior.acceptance
    statistics = {"diverging": posterior.diverging, "lp": posterior.log_density}
    return {"posterior": draw_table(posterior.draws), "sample_stats": draw_table(statistics)}


def of_checks(checks: "FitChecks") -> ChecksSummary:
    residuals = {name: ResidualsSummary.copying(each) for name, each in checks.residuals.items()}
    return ChecksSummary.copying(checks, residuals=residuals)


def residual_table(checks: "FitChecks", axis: dict[str, object]) -> LabelledArrays:
    scores = {name: each.scores for name, each in checks.residuals.items()}
    return LabelledArrays({"residual": by_column(scores)}, axis | {"column": list(scores)})


def band_table(data: "Data", sampled: "PredictiveSamples") -> LabelledArrays:
    """Rₜ, and the fit over the data: bands of the expected values and of new observations."""
    names = list(sampled.observed)
    columns: dict[str, object] = {
        "observed": by_column({name: data.series[name] for name in names})
    }
    if data.upper:
        columns["upper"] = by_column({name: data.upper_limits(name) for name in names})
    for title, samples in (("expected", sampled.expected), ("predictive", sampled.observed)):
        bands = [sampled.quantiles(samples[name], LEVELS) for name in names]
        columns[title] = ("level", "time", "column"), np.stack(bands, axis=-1)
    columns["rt"] = ("level", "time"), sampled.quantiles(sampled.reproduction, LEVELS)
    columns["rt_smoothed"] = ("level", "time"), sampled.quantiles(sampled.smoothed, LEVELS)
    axes = timeline(data.times, data.calendar) | {"level": list(LEVELS), "column": names}
    return LabelledArrays(columns, axes)
