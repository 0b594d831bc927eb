"""Figures of ensembles and sweeps."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import BLUE, Z_95, fan, in_words, panel_each, plain_numbers, shown_groups, time_axis


def draw_fan(axes: Axes, table: xr.Dataset, name: str) -> None:
    """One compartment's bands, or its mean if there are no quantiles."""
    groups = table["group"].to_numpy()
    x = time_axis(axes, table)
    for group, colour in shown_groups(table):
        part = table.sel(compartment=name).isel(group=group)
        if "quantiles" in part:
            fan(axes, x, part["quantiles"], colour, "" if len(groups) == 1 else None)
        else:
            axes.plot(x, part["mean"], color=colour, label="mean" if len(groups) == 1 else None)
        if len(groups) > 1:
            axes.plot([], [], color=colour, label=f" {groups[group]}")
    axes.set_ylabel(name)


def fans(by_group: xr.Dataset, total: xr.Dataset | None = None) -> Figure:
    """A panel for each compartment, of its `total` over any axes."""
    table = by_group if total is None else total
    filled = (table["mean"] != 0).any(["time", "group"]).to_numpy()
    figure = panel_each(draw_fan, table.isel(compartment=filled | ~filled.any()), "compartment")
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.axes[0].legend()
    return figure


def histograms(table: xr.Dataset) -> Figure | None:
    """Those of the outcomes that vary. An event has nothing to show but its probability."""
    varying = [name for name in table["outcome"].to_numpy() if _varies(_finite(table, name))]
    return panel_each(_draw_histogram, table.sel(outcome=varying), "outcome") if varying else None


def _finite(table: xr.Dataset, name: str) -> np.ndarray:
    values = table["value"].sel(outcome=name).to_numpy()
    return values[np.isfinite(values)]


def _varies(values: np.ndarray) -> bool:
    return len(np.unique(values)) > 2 and np.ptp(values) > 1e-9 * np.abs(values).max()


def _draw_histogram(axes: Axes, table: xr.Dataset, name: str) -> None:
    values = _finite(table, name)
    low, high = np.quantile(values, [0.001, 0.999])
    span = (low, high) if high - low > 1e-9 * abs(high) else None
    axes.hist(values, bins=50, range=span, color=BLUE)
    axes.set(xlabel=name, ylabel="paths")


def sweep_outcomes(table: xr.Dataset) -> Figure | None:
    """Each outcome against the first swept value, coloured by the second."""
    if "mean" not in table:
        return None
    figure = panel_each(_draw_sweep, table, "outcome")
    if table.sizes["parameter"] > 1:
        dots = figure.axes[-1].collections[-1]
        figure.colorbar(dots, ax=figure.axes, label=table["parameter"].item(1))
    return figure


def _draw_sweep(axes: Axes, table: xr.Dataset, name: str) -> None:
    first, *others = table["value"].to_numpy().T
    part = table.sel(outcome=name)
    errors = Z_95 * part["standard_error"]
    axes.errorbar(first, part["mean"], errors, fmt="none", color="0.6", lw=0.8)
    axes.scatter(first, part["mean"], s=14, c=others[0] if others else BLUE, zorder=3)
    axes.set(xlabel=table["parameter"].item(0), ylabel=f"mean {name}")


def draw_differences(axes: Axes, table: xr.Dataset, name: str) -> None:
    """What each intervention changes in one outcome."""
    rows = np.arange(table.sizes["intervention"])
    part = table.sel(outcome=name)
    if "over_draws" in part:
        axes.hlines(rows, part["low"], part["high"], color=BLUE)
        axes.plot(part["over_draws"], rows, "o", color=BLUE)
    else:
        errors = Z_95 * part["standard_error"]
        axes.errorbar(part["difference"], rows, xerr=errors, fmt="o", color=BLUE)
    axes.axvline(0, color="0.5", lw=0.8)
    axes.set_yticks(rows, table["intervention"].to_numpy())
    axes.locator_params("x", nbins=3)
    plain_numbers(axes.xaxis)
    axes.set_title(in_words(name), loc="left")
    axes.set(xlabel="change from the baseline", ylim=(len(rows) - 0.5, -0.5))


def differences(table: xr.Dataset) -> Figure:
    changed = (table.get("over_draws", table["difference"]) != 0).any("intervention").to_numpy()
    table = table.isel(outcome=changed | ~changed.any())
    height = 1.5 + 0.35 * table.sizes["intervention"]
    figure = panel_each(draw_differences, table, "outcome", columns=2, width=4.9, height=height)
    bars = "the 95% error of sampling alone"
    if "over_draws" in table:
        bars = "95% intervals for the uncertainty of the fit"
    figure.suptitle(f"What each plan changes\nBars are {bars}.", x=0.01, ha="left", fontsize=11)
    return figure
