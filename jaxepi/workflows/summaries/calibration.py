"""The summaries of `data`, `fit` and `forecast`."""

from .base import Named, Number, Numbers, Record, Summary, Times


class DataSummary(Summary):
    time: Times
    series: Named


class DateSummary(Record):
    """An estimated time and its 95% limits, as ISO dates. An open end is `None`."""

    estimate: str | None
    interval: tuple[str | None, str | None]


class FitSummary(Summary):
    """Estimates and diagnostics. The keys from `r_hat` on are there for a posterior only.

    Attributes:
        interval: 95% limits, on a last axis of two.
        dates: the estimated times of curves and events, if the clock has dates.
        converged: `None` if nothing was estimated.
        rt: level → the reproduction number over time. It is absent if the fit failed.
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
    r_hat: Named = {}
    effective_draws: Named = {}
    posterior_sd: Named = {}
    divergences: int = 0


class BacktestSummary(Record):
    """`coverage` maps a band's nominal coverage to the share of held-out values inside it."""

    weighted_interval_score: dict[str, Number]
    coverage: dict[float, Number]
    forecasts: int


class ForecastSummary(Summary):
    """Quantiles and their errors are by column, then by level, then by time."""

    time: Times
    seed: int
    quantiles: dict[str, dict[float, Numbers]]
    quantile_error: dict[str, dict[float, Numbers]]
    backtest: BacktestSummary | None = None
