"""Views of data, fits and forecasts."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr

from ...calibration.backtesting import Backtest
from ...calibration.calendars import Calendar
from ...calibration.checks import FitChecks
from ...calibration.data import Data
from ...calibration.forecasting import Forecast
from ...calibration.likelihood import Filtering
from ...calibration.posterior import Posterior
from ...calibration.result import Fit
from ...workflows.fit_checks import bands_over_data
from ...workflows.fit_tables import estimate_tables, posterior_tables
from ..numbers import interval, moment, number
from ..sections.calibration import MOST_LISTED, VERDICTS
from ..sections.section import Section, TextTable
from .base import chosen, describe, draw, labels_of, said, stacked, tabulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BY_COLUMN = ("time", "column")


def _timeline(times: np.ndarray, calendar: Calendar | None) -> dict[str, object]:
    dates = {} if calendar is None else {"date": ("time", calendar.dates(times))}
    return {"time": times, **dates}


@describe.register
def _(result: Data) -> list[Section]:
    rows = [
        [name, f"{np.isnan(x).sum():,}", number(np.fmin.reduce(x)), number(np.fmax.reduce(x))]
        for name, x in result.series.items()
    ]
    first, last = (number(result.times[at]) for at in (0, -1))
    sentence = f"{len(result.times):,} rows, from the time {first} to {last}."
    return said(result, [sentence], TextTable(["column", "missing", "lowest", "highest"], rows))


@tabulate.register
def _(result: Data) -> xr.Dataset:
    table = xr.Dataset(
        {"value": (_BY_COLUMN, np.column_stack(list(result.series.values())))},
        _timeline(result.times, result.calendar) | {"column": list(result.series)},
    )
    if result.upper:
        table["upper"] = _BY_COLUMN, np.column_stack(list(map(result.upper_limits, result.series)))
    return table


@draw.register(Data)
def _(result: Data, axes: "Axes", name: str | None) -> None:
    from ..fit_figures import draw_points

    table = tabulate(result)
    column = chosen(name, table["column"])
    draw_points(axes, table, table["value"].sel(column=column))
    axes.set_ylabel(column)


@describe.register
def _(result: Filtering) -> list[Section]:
    height = number(result.log_likelihood, result.log_likelihood_error)
    return said(result, [f"The log-likelihood of {len(result.conditional):,} rows is {height}."])


@tabulate.register
def _(result: Filtering) -> xr.Dataset:
    shape = ("row", "compartment", "group")
    columns = {
        "conditional": ("row", np.asarray(result.conditional)),
        "mean": (shape, stacked(result.mean)),
        "sd": (shape, stacked(result.sd)),
    }
    return xr.Dataset(columns, labels_of(result.mean))


@describe.register
def _(result: Fit) -> list[Section]:
    height = number(result.log_likelihood, result.log_likelihood_error)
    sentences = [f"{VERDICTS[result.converged]}, and the log-likelihood is {height}."]
    if result.r0_interval is not None:
        low, high = result.r0_interval
        sentences.append(f"It puts R0 at {result.r0:.3g} (95% interval {low:.3g} to {high:.3g}).")
    rows = [
        [name + (str(list(at)) if at else ""), number(x[at]), interval(result.interval[name][at])]
        for name, x in result.estimate.items()
        for at in np.ndindex(x.shape)
    ]
    header = ["parameter", "estimate", "95% interval"]
    return said(result, sentences, TextTable(header, rows, most=MOST_LISTED))


@tabulate.register
def _(result: Fit) -> xr.Dataset:
    estimates = estimate_tables(result).get("estimates")
    return estimates if isinstance(estimates, xr.Dataset) else xr.Dataset()


@draw.register(Fit)
def _(result: Fit, axes: "Axes", name: str | None) -> None:
    from ..fit_figures import draw_fit

    data = result.fitted.data
    table = bands_over_data(result, jax.random.key(0), _timeline(data.times, data.calendar))
    draw_fit(axes, table, chosen(name, table["column"]))
    axes.legend()


@describe.register
def _(result: FitChecks) -> list[Section]:
    rival = result.benchmark_aic
    beside = f", beside {number(rival)} for a plain autoregression" if np.isfinite(rival) else ""
    rows = [
        [name, *(f"{each.coverage[band]:.0%}" for band in (0.5, 0.9))]
        for name, each in result.residuals.items()
    ]
    sentences = [
        f"The AIC is {number(result.aic, result.aic_error)}{beside}; lower is better.",
        *(result.faults or ["No check has found a fault."]),
    ]
    header = ["one step ahead", "within 50% band", "within 90% band"]
    return said(result, sentences, TextTable(header, rows))


@tabulate.register
def _(result: FitChecks) -> xr.Dataset:
    scores = np.column_stack([each.scores for each in result.residuals.values()])
    labels = {"row": np.arange(len(scores)), "column": list(result.residuals)}
    return xr.Dataset({"residual": (("row", "column"), scores)}, labels)


@draw.register(FitChecks)
def _(result: FitChecks, axes: "Axes", name: str | None) -> None:
    from ..fit_figures import draw_residuals

    table = tabulate(result).rename(row="time")
    draw_residuals(axes, table, chosen(name, table["column"]))
    axes.set_xlabel("row")
    axes.legend()


@describe.register
def _(result: Posterior) -> list[Section]:
    rows = [
        [
            name,
            number(x.mean(axis=(0, 1)), x.std(axis=(0, 1)) / np.sqrt(result.effective_size[name])),
            number(result.r_hat[name]),
        ]
        for name, x in result.draws.items()
    ]
    chains, draws = result.diverging.shape
    verdict = "converged" if result.converged else "did not converge"
    sentence = f"{chains} chains of {draws:,} draws {verdict}."
    return said(result, [sentence], TextTable(["parameter", "mean ± error", "R-hat"], rows))


@tabulate.register
def _(result: Posterior) -> xr.Dataset:
    table = posterior_tables(result)["posterior"]
    assert isinstance(table, xr.Dataset)
    return table


@describe.register
def _(result: Forecast) -> list[Section]:
    calendar = result.data and result.data.calendar
    times = calendar.dates(result.times).astype(str) if calendar else result.times
    tables = [
        TextTable(
            [name, *(f"{level:g}" for level in bands)],
            [
                [moment(time), *(number(values[at]) for values in bands.values())]
                for at, time in enumerate(times.tolist())
            ],
        )
        for name, bands in result.quantiles.items()
    ]
    return said(result, [f"These are quantiles at {len(result.times):,} times."], *tables)


@tabulate.register
def _(result: Forecast) -> xr.Dataset:
    def column(bands: dict[str, dict[float, np.ndarray]]) -> tuple[tuple[str, ...], np.ndarray]:
        return ("level", *_BY_COLUMN), np.stack([list(x.values()) for x in bands.values()], -1)

    levels = list(next(iter(result.quantiles.values())))
    labels = {"level": levels, "column": list(result.quantiles)}
    calendar = result.data and result.data.calendar
    columns = {"quantiles": column(result.quantiles), "quantile_error": column(result.errors)}
    return xr.Dataset(columns, _timeline(result.times, calendar) | labels)


@draw.register(Forecast)
def _(result: Forecast, axes: "Axes", name: str | None) -> None:
    from ..fit_figures import draw_forecast

    table = tabulate(result)
    history = result.data and tabulate(result.data).rename(value="observed")
    draw_forecast(axes, table, history, chosen(name, table["column"]))
    axes.legend()


@describe.register
def _(result: Backtest) -> list[Section]:
    rows = []
    for name in dict.fromkeys(map(str, result.column)):
        skill = result.skill(name)
        covered = result.covered[0.9][result.column == name].mean()
        relative = number(skill.relative, skill.relative_error)
        scores = number(skill.score, skill.score_error), number(skill.baseline)
        rows.append([name, *scores, relative, f"{covered:.0%}"])
    header = ["column", "score", "baseline", "relative", "within 90% band"]
    sentences = [
        f"{len(result.time):,} held-out values were scored.",
        "A relative score below 1 beats a forecast of no change.",
    ]
    return said(result, sentences, TextTable(header, rows))


@tabulate.register
def _(result: Backtest) -> xr.Dataset:
    fields = ("origin", "time", "column", "horizon", "observed", "score", "baseline")
    table = xr.Dataset({name: ("row", getattr(result, name)) for name in fields})
    table["quantiles"] = ("level", "row"), np.stack(list(result.quantiles.values()))
    return table.assign_coords(level=list(result.quantiles))
