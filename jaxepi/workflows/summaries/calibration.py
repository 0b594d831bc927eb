"""The summaries of `fit` and `forecast`."""

from .base import Named, Number, Numbers, Record, Summary, Times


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


class FitSummary(Summary):
    """Estimates and diagnostics. The keys from `r_hat` on are there for a posterior only.

    Attributes:
        interval: 95% limits, on a last axis of two.
        dates: the estimated times of curves and events, if the clock has dates.
        converged: `None` if nothing was estimated.
        rt: level → the reproduction number over time. It is absent if the fit failed.
        rt_smoothed: the same, given later rows too.
        penalised: whether the priors acted as penalties. The log-likelihood leaves them out.
    """

    method: str
    estimate: Named
    interval: Named
    interval_method: str
    dates: dict[str, DateSummary] = {}
    log_likelihood: Number
    log_likelihood_error: Number
    r0: Number
    r0_interval: tuple[float, float] | None
    reason: str | None
    converged: bool | None
    seed: int
    time: Times
    conditional_log_likelihood: Numbers
    effective_sample_size: Numbers | None
    filtered_mean: Named
    filtered_sd: Named
    rt: dict[float, Numbers] | None = None
    rt_smoothed: dict[float, Numbers] | None = None
    penalised: bool = False
    checks: ChecksSummary | None = None
    r_hat: Named = {}
    effective_draws: Named = {}
    posterior_sd: Named = {}
    divergences: int = 0
    acceptance: Number = None


class HorizonSummary(Record):
    """The scores of one column, so many rows ahead."""

    horizon: int
    weighted_interval_score: Number
    score_error: Number
    baseline_score: Number
    relative_score: Number
    relative_score_error: Number
    coverage: dict[float, Number]


class BacktestSummary(Record):
    """Scores are by column, and their errors are Monte Carlo standard errors.

    Attributes:
        coverage: a band's nominal coverage → the share of held-out values inside it.
        baseline_score: of a forecast of no change.
        relative_score: the model's score over the baseline's. Below 1, the model is better.
    """

    weighted_interval_score: dict[str, Number]
    coverage: dict[float, Number]
    forecasts: int
    score_error: dict[str, Number] = {}
    baseline_score: dict[str, Number] = {}
    relative_score: dict[str, Number] = {}
    relative_score_error: dict[str, Number] = {}
    by_horizon: dict[str, list[HorizonSummary]] = {}


class ForecastSummary(Summary):
    """Quantiles and their errors are by column, then by level, then by time."""

    time: Times
    seed: int
    quantiles: dict[str, dict[float, Numbers]]
    quantile_error: dict[str, dict[float, Numbers]]
    backtest: BacktestSummary | None = None
