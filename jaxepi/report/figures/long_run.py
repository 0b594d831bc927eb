"""Figures of the long run."""

import functools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import panel_each, shown_groups, time_axis

_NORMAL_REACH = 3.5
"""A normal density is drawn out to this many sds, where it can no longer be seen."""


def cycle(table: xr.Dataset) -> Figure | None:
    """One period of each compartment that is not empty throughout."""
    occupied = (table["value"] != 0).any(["time", "group"])
    if not occupied.any():
        return None
    figure = panel_each(draw_cycle, table.isel(compartment=occupied), "compartment")
    if table.sizes["group"] > 1:
        figure.axes[0].legend()
    return figure


def draw_cycle(axes: Axes, table: xr.Dataset, name: str) -> None:
    x = time_axis(axes, table)
    for group, colour in shown_groups(table):
        values = table["value"].sel(compartment=name).isel(group=group)
        axes.plot(x, values, color=colour, label=f" {values['group'].item()}")
    axes.set_ylabel(name)


def draw_density(axes: Axes, table: xr.Dataset, name: str, linear_noise: xr.Dataset | None) -> None:
    for group, colour in shown_groups(table):
        part = table.sel(compartment=name).isel(group=group)
        label = "long paths" if table.sizes["group"] == 1 else f" {part['group'].item()}"
        axes.fill_between(part["x"], part["density"], step="mid", color=colour, alpha=0.2, lw=0)
        axes.step(part["x"], part["density"], where="mid", color=colour, lw=1.2, label=label)
        if linear_noise is not None and name in linear_noise["compartment"]:
            normal = linear_noise.sel(compartment=name).isel(group=group)
            _normal(axes, float(normal["mean"]), float(normal["sd"]), float(part["x"].std()))
    axes.set(xlabel=name, ylabel="density", ylim=(0, None))


def densities(table: xr.Dataset, linear_noise: xr.Dataset | None) -> Figure | None:
    """Each marginal density, over its linear noise approximation if there is one."""
    has_density = table["density"].notnull().any(["bin", "group"])
    if not has_density.any():
        return None
    draw = functools.partial(draw_density, linear_noise=linear_noise)
    figure = panel_each(draw, table.isel(compartment=has_density), "compartment")
    first = figure.axes[0]
    if any(line.get_linestyle() == "--" for axes in figure.axes for line in axes.lines):
        first.plot([], [], color="0.3", ls="--", lw=1, label="linear noise approximation")
    figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _normal(axes: Axes, mean: float, sd: float, width: float) -> None:
    """A normal density, unless it is a spike beside the `width` of the picture."""
    if not sd > width / 100:
        return
    z = np.linspace(-_NORMAL_REACH, _NORMAL_REACH, 141)
    density = np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi))
    axes.plot(mean + sd * z, density, color="0.3", ls="--", lw=1, zorder=1.5)
