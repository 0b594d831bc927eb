"""Figures that stay readable with hundreds of groups."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import JsonValue

from jaxepi.summaries.equilibria import AnalyzeSummary

from .style import BLUE, COLOURS, MOST_PANELS, ORANGE, panels, time_axis

_MOST_TICKS = 12
_MOST_ROWS = 600
"""A panel has no more pixels than this from top to bottom."""


def along_axes(ensemble: xr.Dataset, tables: Mapping[str, xr.Dataset]) -> Figure | None:
    """The means along each axis, or else those of groups that are too many for their bands."""
    sums = {name[3:]: table for name, table in tables.items() if name.startswith("by_")}
    by_axis = {name: table for name, table in sums.items() if table.attrs["axes"] == name}
    if not by_axis:
        if ensemble.sizes["group"] <= (1 if "total" in tables else len(COLOURS)):
            return None
        by_axis = {ensemble.attrs.get("axes", "group"): ensemble}
    filled = (ensemble["mean"] != 0).any(["time", "group"]).to_numpy()
    names = ensemble["compartment"].to_numpy()[filled | ~filled.any()]
    names = names[: max(MOST_PANELS // len(by_axis), 1)]
    figure, all_axes = panels(len(names) * len(by_axis), columns=max(len(by_axis), 2), width=4.4)
    pairs = [(name, axis) for name in names for axis in by_axis]
    for axes, (name, axis) in zip(all_axes, pairs, strict=True):
        table = by_axis[axis].sel(compartment=name)
        draw = _draw_lines if table.sizes["group"] <= len(COLOURS) else _draw_rows
        draw(axes, table)
        axes.set_title(f"mean {name} by {axis}")
        if name == names[0] and draw is _draw_lines:
            axes.legend()
    return figure


def _draw_lines(axes: Axes, table: xr.Dataset) -> None:
    x = time_axis(axes, table)
    for label, mean in zip(table["group"].to_numpy(), table["mean"].to_numpy().T, strict=True):
        axes.plot(x, mean, label=f" {label}")


def _draw_rows(axes: Axes, table: xr.Dataset) -> None:
    """A row for each label. Each is scaled to its own peak, so that small places show too."""
    count = table.sizes["group"]
    table = table.isel(group=np.linspace(0, count - 1, min(count, _MOST_ROWS)).round().astype(int))
    means = table["mean"].to_numpy().T
    peaks = np.abs(means).max(axis=1, keepdims=True)
    rows = np.arange(len(means))
    shares = means / np.where(peaks > 0, peaks, 1)
    lowest = np.nanmin(shares, initial=0)
    mesh = axes.pcolormesh(time_axis(axes, table), rows, shares, vmin=lowest, rasterized=True)
    ticks = rows[:: -(-len(rows) // _MOST_TICKS)]
    axes.set_yticks(ticks, [str(label)[:20] for label in table["group"].to_numpy()[ticks]])
    axes.invert_yaxis()
    axes.figure.colorbar(mesh, ax=axes, label="share of its own peak")


def leading(_: xr.Dataset, stored: dict[str, JsonValue]) -> Figure | None:
    """The places, and the entries of each value, in which R0 has the largest elasticities."""
    response = AnalyzeSummary.from_json(stored).r0_response
    if response is None:
        return None
    bars = {f"infections by {axis}": each for axis, each in response.leading_places.items()}
    bars = list((bars | response.leading_entries).items())[:MOST_PANELS]
    if not bars:
        return None
    figure, all_axes = panels(len(bars), columns=2, width=4.6)
    for axes, (title, sizes) in zip(all_axes, bars, strict=True):
        rows = range(len(sizes))
        colours = [BLUE if size > 0 else ORANGE for size in sizes.values()]
        axes.barh(rows, list(sizes.values()), color=colours)
        axes.set_yticks(rows, [label[:32] for label in sizes])
        axes.invert_yaxis()
        axes.locator_params("x", nbins=4)
        axes.set(title=title, xlabel="% change of R0 for a 1% rise")
    return figure
