"""Words for data, fits and forecasts."""

import numpy as np

from ...workflows.summaries.calibration import DataSummary, FitSummary, ForecastSummary
from ..numbers import interval, moment, number
from .section import MOST_ROWS, Section, TextTable

_VERDICTS = {
    None: "Nothing was estimated",
    True: "The fit converged",
    False: "The fit did not converge",
}


def data(summary: DataSummary) -> Section:
    times = summary.time
    sentences = [
        f"The data have {len(times)} rows, from {moment(times[0])} to {moment(times[-1])}."
    ]
    shown = np.unique(np.linspace(0, len(times) - 1, MOST_ROWS).round().astype(int))
    if len(shown) < len(times):
        sentences.append(f"{len(shown)} are shown. With --out, a figure and a table hold them all.")
    columns = TextTable(
        ["column", "values", "missing", "lowest", "highest"],
        [_column(name, values) for name, values in summary.series.items()],
    )
    sample = TextTable(
        ["time", *summary.series],
        [[str(times[at]), *(number(x[at]) for x in summary.series.values())] for at in shown],
    )
    return Section.of("Data", sentences, [columns, sample])


def _column(name: str, values: np.ndarray) -> list[str]:
    known = values[np.isfinite(values)].tolist()
    return [
        name,
        str(len(known)),
        str(len(values) - len(known)),
        number(min(known, default=None)),
        number(max(known, default=None)),
    ]


def fit(summary: FitSummary) -> Section:
    height = number(summary.log_likelihood, summary.log_likelihood_error)
    verdict = _VERDICTS[summary.converged]
    sentences = [f"{verdict} ({summary.method} method), and the log-likelihood is {height}."]
    if summary.r0 is not None and summary.r0_interval:
        low, high = summary.r0_interval
        sentences.append(f"It puts R0 at {summary.r0:.3g} (95% interval {low:.3g} to {high:.3g}).")
    header = ["parameter", "estimate", f"95% interval ({summary.interval_method})"]
    rows = {
        name: [name, number(value), interval(summary.interval[name])]
        for name, value in summary.estimate.items()
    }
    if summary.r_hat:
        sentences.append(f"{summary.divergences} draws diverged.")
        header += ["R-hat", "effective draws"]
        for name, row in rows.items():
            row += [number(summary.r_hat[name]), number(summary.effective_draws[name])]
    dates = [
        [label, str(each.estimate), " to ".join(end or "unbounded" for end in each.interval)]
        for label, each in summary.dates.items()
    ]
    tables = [
        TextTable(header, list(rows.values())),
        TextTable(["time", "as a date", "95% interval"], dates),
    ]
    return Section.of("Fit", sentences, tables)


def forecast(summary: ForecastSummary) -> Section:
    times = summary.time
    sentences = [f"The forecast covers {len(times)} rows, up to {moment(times[-1])}."]
    tables = [
        TextTable(
            [name, *map(str, bands)],
            [
                [moment(time), *(number(band[at]) for band in bands.values())]
                for at, time in enumerate(times)
            ],
        )
        for name, bands in summary.quantiles.items()
    ]
    if scored := summary.backtest:
        scores = ", ".join(
            f"{number(score)} for {name}" for name, score in scored.weighted_interval_score.items()
        )
        sentences.append(
            f"On {scored.forecasts} held-out values the 90% band covered"
            f" {scored.coverage[0.9] or 0:.0%}, and the weighted interval score was {scores}."
        )
    return Section.of("Forecast", sentences, tables)
