"""Figures of a panel: the estimates of all its units, and a small plot for each."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.numerics.quantile_levels import LEVELS

from . import calibration, ensembles
from .style import BLUE, MOST_PANELS, panels

_MOST_VALUES = 6
_INCHES_A_UNIT = 0.16
_MOST_NAMED = 80


def _each_unit(draw: Callable[..., None], *tables: xr.Dataset) -> Figure:
    """A plot of the first column, or compartment, for each of the first units."""
    units = tables[0]["unit"].to_numpy()[:MOST_PANELS]
    figure, all_axes = panels(len(units))
    for axes, unit in zip(all_axes, units, strict=True):
        first, *others = (each.sel(unit=unit).dropna("time", how="all") for each in tables)
        name = first["column" if "column" in first.coords else "compartment"][0].item()
        draw(axes, first, name, *others)
        axes.set_title(str(unit))
    if all_axes[0].get_legend_handles_labels()[0]:
        all_axes[0].legend()
    return figure


def observed(table: xr.Dataset) -> Figure:
    return _each_unit(calibration.draw_data, table)


def fits(table: xr.Dataset) -> Figure:
    return _each_unit(calibration.draw_fit, table)


def priors(table: xr.Dataset) -> Figure:
    return _each_unit(calibration.draw_prior, table)


def forecasts(table: xr.Dataset, history: xr.Dataset) -> Figure:
    return _each_unit(calibration.draw_forecast, table.sel(level=list(LEVELS)), history)


def fans(table: xr.Dataset) -> Figure:
    return _each_unit(ensembles.draw_fan, table)


def estimates(table: xr.Dataset) -> Figure:
    """For each of the first values, every unit's estimate and its interval."""
    names = table["parameter"].to_numpy()[:_MOST_VALUES]
    units = table["unit"].to_numpy()
    places = np.arange(len(units))
    height = 1.4 + _INCHES_A_UNIT * min(len(units), _MOST_NAMED)
    figure = Figure(figsize=(1.2 + 2.2 * max(len(names), 2), height), layout="constrained")
    all_axes: list[Axes] = list(figure.subplots(1, len(names), sharey=True, squeeze=False)[0])
    for axes, name in zip(all_axes, names, strict=True):
        part = table.sel(parameter=name)
        axes.plot(part["estimate"], places, "o", color=BLUE, ms=3.5)
        # An open interval runs off the edge, and does not set the scale.
        span = max(float(np.ptp(part["estimate"].to_numpy())), abs(float(part["estimate"].mean())))
        low = np.fmax(part["low"], part["estimate"].min() - 3 * span)
        high = np.fmin(part["high"], part["estimate"].max() + 3 * span)
        axes.hlines(places, low, high, color=BLUE, lw=1)
        axes.set_xlabel(name)
        axes.locator_params("x", nbins=3)
    named = slice(None, None, -(-len(units) // _MOST_NAMED))
    all_axes[0].set_yticks(places[named], units[named])
    all_axes[0].set_ylim(len(units) - 0.5, -0.5)
    return figure
