"""Figures of data, fits and forecasts."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxepi.numerics.quantile_levels import LEVELS

from .style import BLUE, GREEN, MOST_PANELS, ORANGE, Z_95, fan, panel_each, panels, time_axis

_TWO_WIDE: dict[str, Any] = {"columns": 2, "width": 4.8}
"""The layout of panels that run over time."""
_WIDE_RANGE = 25
"""Where the peak is so many times the median, a linear axis would hide the smaller waves."""


def _by_column(draw: Callable[[Axes, xr.Dataset, str], None], table: xr.Dataset) -> Figure:
    figure = panel_each(draw, table, "column", **_TWO_WIDE)
    figure.axes[0].legend()
    return figure


def _draw_points(axes: Axes, table: xr.Dataset, values: xr.DataArray) -> None:
    size = 4.5 if values.size < 80 else 2
    axes.plot(time_axis(axes, table), values, "o", color="black", ms=size, label="data")


def draw_data(axes: Axes, table: xr.Dataset, name: str) -> None:
    _draw_points(axes, table, table["value"].sel(column=name))
    axes.set_ylabel(name)


def observed(table: xr.Dataset) -> Figure:
    return panel_each(draw_data, table, "column", **_TWO_WIDE)


def draw_fit(axes: Axes, table: xr.Dataset, name: str) -> None:
    part = table.sel(column=name)
    # A column that accumulates has no band between its values.
    part = part.isel(time=part["expected"].notnull().any("level") | part["observed"].notnull())
    x = time_axis(axes, part)
    low, high = part["predictive"].isel(level=[0, -1])
    axes.fill_between(x, low, high, color="0.88", lw=0, label="new observations, 95%")
    fan(axes, x, part["expected"].isel(level=[0, 2, -1]), BLUE, "expected value, ")
    observed = part["observed"]
    if "upper" in part:
        top = np.where(np.isinf(part["upper"]), np.fmax(high, observed), part["upper"])
        axes.vlines(x, observed, top, color="black", lw=1.2, label="censored data")
        observed = observed.where(part["upper"].isnull())
    _draw_points(axes, part, observed)
    if float(observed.min()) >= 0 and observed.max() > _WIDE_RANGE * max(observed.median(), 1):
        axes.set_yscale("symlog", linthresh=max(float(observed.quantile(0.1)), 1))
        axes.set_ylim(bottom=0)
    axes.set_ylabel(name)


def fit_over_data(table: xr.Dataset) -> Figure:
    return _by_column(draw_fit, table)


def draw_prior(axes: Axes, table: xr.Dataset, name: str) -> None:
    part = table.sel(column=name)
    fan(axes, time_axis(axes, part), part["predictive"], GREEN, "from the priors, ")
    _draw_points(axes, part, part["observed"])
    if float(part["predictive"].min()) >= 0:
        axes.set_yscale("symlog", linthresh=max(float(part["observed"].quantile(0.1)), 1))
        axes.set_ylim(bottom=0)
    axes.set_ylabel(name)


def priors(table: xr.Dataset) -> Figure:
    return _by_column(draw_prior, table)


def reproduction(table: xr.Dataset) -> Figure | None:
    if not np.isfinite(table["rt"]).any():
        return None
    figure, (axes,) = panels(1)
    x = time_axis(axes, table)
    if "rt_smoothed" in table and not table["rt_smoothed"].equals(table["rt"]):
        fan(axes, x, table["rt_smoothed"], GREEN, "given all rows, ")
        filtered = table["rt"].sel(level=0.5)
        axes.plot(x, filtered, color=ORANGE, lw=0.8, label="given the rows so far, median")
    else:
        fan(axes, x, table["rt"], GREEN)
    axes.axhline(1, color="0.4", lw=0.8)
    axes.set_ylabel("reproduction number Rt")
    axes.legend()
    return figure


def draw_residuals(axes: Axes, table: xr.Dataset, name: str) -> None:
    axes.axhspan(-Z_95, Z_95, color="0.92", lw=0, label="95% should lie here")
    axes.plot(time_axis(axes, table), table["residual"].sel(column=name), ".", color=BLUE, ms=4)
    axes.set_ylabel(f"residual of {name}")


def residuals(table: xr.Dataset) -> Figure:
    """For each column, its residuals over time, and their quantiles against the normal ones."""
    names = table["column"].to_numpy()[: MOST_PANELS // 2]
    figure, all_axes = panels(2 * len(names), **_TWO_WIDE)
    for name, over_time, quantiles in zip(names, all_axes[::2], all_axes[1::2], strict=True):
        scores = table["residual"].sel(column=name).to_numpy()
        draw_residuals(over_time, table, name)
        known = np.sort(scores[~np.isnan(scores)])
        quantiles.axline((0, 0), slope=1, color="0.4", lw=0.8)
        quantiles.plot(ndtri((np.arange(len(known)) + 0.5) / max(len(known), 1)), known, ".", ms=4)
        quantiles.set(xlabel="normal quantile", ylabel="residual, in order")
    all_axes[0].legend()
    return figure


def diagnostics(table: xr.Dataset, climb: xr.Dataset | None) -> Figure:
    figure, all_axes = panels(len(table.data_vars) + (climb is not None))
    for axes, name in zip(all_axes, table.data_vars, strict=False):
        axes.plot(time_axis(axes, table), table[name], ".-", lw=0.7, ms=3)
        axes.set_ylabel(str(name).replace("_", " "))
    if climb is not None:
        heights = climb["log_likelihood"].to_numpy()
        gap = np.nanmax(heights) - heights + 0.01
        all_axes[-1].plot(np.log10(np.where(gap < 1e8, gap, np.nan)), lw=0.8)
        all_axes[-1].set(xlabel="step of each start", ylabel="log10 of the gap to the best")
    return figure


def parameters(draws: xr.Dataset, estimates: xr.Dataset, profiles: xr.Dataset | None) -> Figure:
    """Profiles if there are any, and otherwise the draws. Dashes mark the 95% interval."""
    names = estimates["parameter"].to_numpy()[:MOST_PANELS]
    figure, all_axes = panels(len(names))
    for axes, name in zip(all_axes, names, strict=True):
        if profiles is None:
            values = draws["value"].sel(parameter=name).to_numpy()
            axes.hist(values, 30, color=BLUE)
            axes.set_ylabel("draws")
        else:
            part = profiles.isel(point=profiles["parameter"] == name)
            part = part.isel(point=part["log_likelihood"] > part["log_likelihood"].max() - 12)
            axes.plot(part["value"], part["log_likelihood"], "o-", ms=3)
            axes.set_ylabel("profile log-likelihood")
        left, right = axes.get_xlim()
        for key, dashes in (("estimate", "-"), ("low", "--"), ("high", "--")):
            value = float(estimates[key].sel(parameter=name))
            if left <= value <= right:
                axes.axvline(value, color=ORANGE, ls=dashes, lw=1)
        axes.set_xlabel(name)
        axes.locator_params("x", nbins=4)
    return figure


def _draw_ahead(axes: Axes, table: xr.Dataset, bands: xr.DataArray, name: str | None = "") -> None:
    known = bands.notnull().any("level").to_numpy()
    x = time_axis(axes, table)[known]
    bands = bands[:, known]
    fan(axes, x, bands, ORANGE, name)
    if len(x) == 1:
        axes.vlines(x, bands[0], bands[-1], color=ORANGE)


def _draw_latest(axes: Axes, history: xr.Dataset, name: str, rows: int) -> None:
    """The last `rows` of the data, or 30 if that is more."""
    recent = history.isel(time=slice(-max(30, rows), None))
    _draw_points(axes, recent, recent["observed"].sel(column=name))


def draw_forecast(axes: Axes, table: xr.Dataset, name: str, history: xr.Dataset | None) -> None:
    _draw_ahead(axes, table, table["quantiles"].sel(column=name))
    if history is not None:
        _draw_latest(axes, history, name, 5 * table.sizes["time"])
    axes.set_ylabel(name)


def forecast(table: xr.Dataset, history: xr.Dataset, hub: xr.Dataset | None) -> Figure:
    draw = functools.partial(draw_forecast, history=history)
    figure = _by_column(draw, table.sel(level=list(LEVELS)))
    # A column's own name is often no more than "value".
    for axes, target in zip(figure.axes, [] if hub is None else hub["target"], strict=False):
        axes.set_ylabel(target.item())
    if place := table.attrs.get("location"):
        figure.suptitle(f"location {place}")
    return figure


def _disjoint_origins(rows: xr.Dataset) -> list[float]:
    """The origins whose windows do not overlap, from the last one back."""
    chosen: list[float] = []
    for origin in np.unique(rows["origin"])[::-1]:
        if not chosen or rows["time"].where(rows["origin"] == origin).max() <= chosen[-1]:
            chosen.append(origin)
    return chosen


def backtest(table: xr.Dataset, history: xr.Dataset) -> Figure:
    held_out = np.count_nonzero(history["time"] > table["origin"].min())

    def draw(axes: Axes, history: xr.Dataset, name: str) -> None:
        rows = table.isel(row=table["column"] == name)
        for number, origin in enumerate(_disjoint_origins(rows)):
            window = rows.isel(row=rows["origin"] == origin)
            times = history.sel(time=window["time"].to_numpy())
            _draw_ahead(axes, times, window["quantiles"], None if number else "")
        _draw_latest(axes, history, name, 2 * int(held_out))
        axes.set_ylabel(name)

    return _by_column(draw, history)
