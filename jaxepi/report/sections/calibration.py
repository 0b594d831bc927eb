"""Words for fits and forecasts."""

import numpy as np

from jaxepi.report.numbers import counted, interval, number, timestamp
from jaxepi.summaries.calibration import ChecksSummary, FitSummary, PriorSummary
from jaxepi.summaries.forecasts import BacktestSummary, ForecastSummary, HorizonSummary

from .section import MOST_TOLD, Section, TextTable

_MOST_LISTED = 48
"""Estimates and forecasts are the answer itself, so their tables may be long."""
_TELLING_ROWS = 30
"""With fewer, residuals can be correlated by a half and still pass their tests."""
_VERDICTS = {
    None: "Nothing was estimated",
    True: "The fit converged",
    False: "The fit did not converge",
}


def fit(summary: FitSummary) -> Section:
    height = number(summary.log_likelihood, summary.log_likelihood_error)
    verdict = _VERDICTS[summary.converged] + (
        f" ({summary.method} method)" if summary.method else ""
    )
    known = summary.conditional_log_likelihood is not None
    sentences = [f"{verdict}, and the log-likelihood is {height}." if known else f"{verdict}."]
    if summary.penalised:
        sentences.append("The priors acted as penalties.")
    if summary.r0 is not None and summary.r0_interval:
        low, high = summary.r0_interval
        sentences.append(f"It puts R0 at {summary.r0:.3g} (95% interval {low:.3g} to {high:.3g}).")
    header = ["parameter", "estimate", f"95% interval ({summary.interval_method})"]
    if summary.r_hat:
        sentences.append(
            f"{summary.divergences} draws diverged."
            if summary.acceptance is None
            else f"The chains accepted {summary.acceptance:.0%} of their proposals."
        )
        header += ["R-hat", "effective draws"]
    dates = [
        [label, str(each.estimate), " to ".join(end or "unbounded" for end in each.interval)]
        for label, each in summary.dates.items()
    ]
    tables = [
        TextTable(header, _estimates(summary), most=_MOST_LISTED),
        TextTable(["time", "as a date", "95% interval"], dates),
    ]
    for name, shares in summary.complete.items():
        sentences.append(f"The newest rows of '{name}' were taken as {number(shares)} complete.")
    judged = after_fit(summary)
    return Section.of("Fit", [*sentences, judged.answer], tables + judged.tables)


def after_fit(summary: FitSummary) -> Section:
    """The part of a fit's section that comes after its estimates."""
    judged = checks(summary.checks)
    prior = priors(summary.prior_check).answer if summary.prior_check else ""
    return Section.of(judged.title, [judged.answer, prior], judged.tables)


def priors(check: PriorSummary) -> Section:
    shares = ", ".join(f"{_percent(share)} of '{name}'" for name, share in check.inside.items())
    failed = f"The model failed at {check.failed:.1%} of their draws." if check.failed else ""
    return Section.of(
        "Priors", [f"The 95% band of the priors' predictions holds {shares}.", failed], []
    )


def _estimates(summary: FitSummary) -> list[list[str]]:
    """A row for each entry of each estimate."""
    diagnostics = [summary.r_hat, summary.effective_draws] if summary.r_hat else []
    return [
        [
            name + (str(list(at)) if at else ""),
            number(value[at]),
            interval(summary.interval[name][at]),
            *(number(each[name][at]) for each in diagnostics),
        ]
        for name, value in summary.estimate.items()
        for at in np.ndindex(value.shape)
    ]


def checks(checks: ChecksSummary | None) -> Section:
    if checks is None:
        return Section.of("Checks of the fit", [], [])
    rival = checks.benchmark_aic
    beside = "" if rival is None else f", beside {number(rival)} for a plain autoregression"
    sentences = [f"Its AIC is {number(checks.aic, checks.aic_error)}{beside}; lower is better."]
    tested = {name: x for name, x in checks.residuals.items() if x.calibration_p is not None}
    if checks.faults:
        sentences.append(f"The model fits poorly. {' '.join(checks.faults)}")
    elif tested:
        count = min(np.count_nonzero(np.isfinite(each.scores)) for each in tested.values())
        sentences.append(
            f"With {count} rows, there are too few to tell whether its residuals are sound."
            if count < _TELLING_ROWS
            else "Its residuals pass the tests of their law and of their independence."
        )
    rows = [
        [
            name,
            _percent(each.coverage[0.5]),
            _percent(each.coverage[0.9]),
            f"{each.autocorrelation[0]:.2f}",
        ]
        for name, each in tested.items()
    ]
    header = ["one step ahead", "within 50% band", "within 90% band", "correlation at lag 1"]
    return Section.of("Checks of the fit", sentences, [TextTable(header, rows)])


def _percent(share: float | None) -> str:
    return f"{share or 0:.0%}"


def forecast(summary: ForecastSummary) -> Section:
    times = summary.time
    sentences = [
        f"The forecast covers {counted(len(times), 'row')}, up to {timestamp(times[-1])}.",
        *(_last_row(name, bands) for name, bands in list(summary.quantiles.items())[:MOST_TOLD]),
        f"The hub's file is {summary.submission}." if summary.submission else "",
    ]
    tables = [
        TextTable(
            [name, *map(str, bands)],
            [
                [timestamp(time), *(_quantile(summary, name, level, at) for level in bands)]
                for at, time in enumerate(times)
                if any(np.isfinite(values[at]) for values in bands.values())
            ],
            most=_MOST_LISTED,
        )
        for name, bands in summary.quantiles.items()
    ]
    scored = backtest(summary.backtest)
    return Section.of("Forecast", [*sentences, scored.answer], tables + scored.tables)


def _last_row(column: str, bands: dict[float, np.ndarray]) -> str:
    """The median at the end, within the widest central band."""
    if 0.5 not in bands or not np.isfinite(bands[0.5][-1]):
        return ""

    def roughly(level: float) -> str:
        return number(float(f"{bands[level][-1]:.3g}"))

    words = f"Its median for '{column}' is then {roughly(0.5)}"
    low = min(bands)
    high = max(bands)
    if low < 0.5 and np.isclose(low + high, 1):
        words += f" ({100 * (high - low):g}% band {roughly(low)} to {roughly(high)})"
    return f"{words}."


def _quantile(summary: ForecastSummary, column: str, level: float, at: int) -> str:
    """A quantile, with its Monte Carlo error if that exceeds 1% of it, and 1 for a count."""
    value = summary.quantiles[column][level][at]
    error = summary.quantile_error[column][level][at]
    negligible = max(abs(value) / 100, 1 if value % 1 == 0 else 0)
    return number(value, error) if error > negligible else number(value)


def backtest(scored: BacktestSummary | None) -> Section:
    """The part of a forecast's section that comes after its quantiles."""
    if scored is None:
        return Section.of("Backtest", [], [])
    scores = ", ".join(
        f"{number(score)} for '{name}'" for name, score in scored.weighted_interval_score.items()
    )
    sentences = [
        f"On {scored.forecasts} held-out values the 90% band covered"
        f" {_percent(scored.coverage[0.9])}, and the weighted interval score was {scores}.",
        *(_verdict(scored, name) for name in scored.relative_score),
    ]
    tables = [_by_horizon(name, rows) for name, rows in scored.by_horizon.items()]
    return Section.of("Backtest", sentences, tables)


def _verdict(scored: BacktestSummary, name: str) -> str:
    relative = scored.relative_score[name]
    error = scored.relative_score_error[name]
    score = number(scored.baseline_score[name])
    baseline = f"For '{name}', a baseline that assumes no change scored {score}"
    if relative is None:
        return f"{baseline}."
    verb = "beats" if relative < 1 else "loses to"
    verb = "ties with" if abs(relative - 1) < 2 * (error or 0) else verb
    return (
        f"{baseline}, so the model {verb} it, with a relative score of {number(relative, error)}."
    )


def _by_horizon(name: str, horizons: list[HorizonSummary]) -> TextTable:
    return TextTable(
        [f"{name}: rows ahead", "score", "baseline", "relative", "within 90% band"],
        [
            [
                str(each.horizon),
                number(each.weighted_interval_score, each.score_error),
                number(each.baseline_score),
                number(each.relative_score, each.relative_score_error),
                _percent(each.coverage[0.9]),
            ]
            for each in horizons
        ],
    )
