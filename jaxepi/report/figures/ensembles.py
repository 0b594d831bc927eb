"""Figures of ensembles and sweeps."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import BLUE, MOST_PANELS, Z_95, fan, panels, shown_groups, time_axis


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


def fans(table: xr.Dataset) -> Figure:
    """A panel per compartment. Of many groups, a few are drawn, evenly spread."""
    names = table["compartment"].to_numpy()[:MOST_PANELS]
    figure, all_axes = panels(len(names))
    for axes, name in zip(all_axes, names, strict=True):
        draw_fan(axes, table, name)
    if all_axes[0].get_legend_handles_labels()[0]:
        all_axes[0].legend()
    return figure


def outcome_histograms(table: xr.Dataset) -> Figure | None:
    """Events have nothing to show but their probability, so they are left out."""
    columns = {
        str(name): table["value"].sel(outcome=name).to_numpy()
        for name in table["outcome"].to_numpy()
    }
    columns = {name: x[np.isfinite(x)] for name, x in columns.items()}
    columns = {
        name: x
        for name, x in columns.items()
        if len(np.unique(x)) > 2 and np.ptp(x) > 1e-9 * np.abs(x).max()
    }
    if not columns:
        return None
    figure, all_axes = panels(min(len(columns), MOST_PANELS))
    for axes, (name, values) in zip(all_axes, columns.items(), strict=False):
        low, high = np.quantile(values, [0.001, 0.999])
        axes.hist(
            values,
            bins=50,
            range=(low, high) if high - low > 1e-9 * abs(high) else None,
            color=BLUE,
        )
        axes.set(xlabel=name, ylabel="paths")
    return figure


def sweep_outcomes(table: xr.Dataset) -> Figure | None:
    """Each outcome against the first swept value, coloured by the second."""
    if "mean" not in table:
        return None
    values = table["value"].to_numpy()
    labels = table["parameter"].to_numpy()
    names = table["outcome"].to_numpy()[:MOST_PANELS]
    figure, all_axes = panels(len(names))
    for axes, name in zip(all_axes, names, strict=True):
        part = table.sel(outcome=name)
        axes.errorbar(
            values[:, 0],
            part["mean"],
            Z_95 * part["standard_error"],
            fmt="none",
            color="0.6",
            lw=0.8,
        )
        dots = axes.scatter(
            values[:, 0], part["mean"], s=14, c=values[:, 1] if len(labels) > 1 else BLUE, zorder=3
        )
        axes.set(xlabel=labels[0], ylabel=f"mean {name}")
        if len(labels) > 1 and axes is all_axes[-1]:
            figure.colorbar(dots, ax=all_axes, label=labels[1])
    return figure


def draw_differences(axes: Axes, table: xr.Dataset, name: str) -> None:
    """What each intervention changes in one outcome."""
    rows = np.arange(table.sizes["intervention"])
    part = table.sel(outcome=name)
    axes.errorbar(part["difference"], rows, xerr=Z_95 * part["standard_error"], fmt="o", color=BLUE)
    axes.axvline(0, color="0.5", lw=0.8)
    axes.set_yticks(rows, table["intervention"].to_numpy())
    axes.locator_params("x", nbins=4)
    axes.set(xlabel=f"change in {name}", ylim=(len(rows) - 0.5, -0.5))


def intervention_differences(table: xr.Dataset) -> Figure:
    names = table["outcome"].to_numpy()[:MOST_PANELS]
    figure, all_axes = panels(len(names), height=1.2 + 0.35 * table.sizes["intervention"])
    for axes, name in zip(all_axes, names, strict=True):
        draw_differences(axes, table, name)
    return figure
