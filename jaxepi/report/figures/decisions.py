"""Figures of plans and of global sensitivity, for a reader who decides and does not model."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report.vocabulary import uncertainty_words

from .style import (
    BLUE,
    COLOURS,
    GREY,
    MOST_PANELS,
    ORANGE,
    Z_95,
    in_words,
    panel_each,
    panels,
    plain_numbers,
    time_axis,
)

_MOST_BARS = 24
_TWO_WIDE = {"columns": 2, "width": 4.9, "height": 3.1}


def draw_plans(axes: Axes, table: xr.Dataset, name: str, history: xr.Dataset | None = None) -> None:
    """One series under the baseline and under each plan, with any data."""
    part = table.sel(column=name)
    part = part.isel(time=part["mean"].notnull().any("plan"))
    x = time_axis(axes, part)
    for plan, colour in zip(part["plan"].to_numpy(), (GREY, *COLOURS[:-1]), strict=False):
        own = part.sel(plan=plan)
        if "low" in own:
            axes.fill_between(x, own["low"], own["high"], color=colour, alpha=0.16, lw=0)
        # A label that began with an underscore would be left out of the legend.
        axes.plot(x, own["mean"], color=colour, lw=1.8, label=f" {plan}")
    if history is not None and name in history["column"]:
        dates = history["date" if x.dtype.kind == "M" else "time"]
        values = history["value"].sel(column=name)
        axes.plot(dates, values, "o", color="black", ms=2.5, label=" data")
    axes.set_title(in_words(name), loc="left")
    axes.set_ylabel(part["per"].item() if "per" in part.coords else "")
    if (part["mean"] >= 0).all():
        axes.set_ylim(bottom=0)
    plain_numbers(axes.yaxis)


def plans_over_time(table: xr.Dataset, history: xr.Dataset | None = None) -> Figure:
    def draw(axes: Axes, table: xr.Dataset, name: str) -> None:
        draw_plans(axes, table, name, history)

    figure = panel_each(draw, table, "column", **_TWO_WIDE)
    title = "What to expect under each plan"
    if kinds := table.attrs["uncertainties"].split():
        title += f"\nBands hold 95% of futures, given {uncertainty_words(kinds)}."
    return _titled(figure, title)


def curves_of_the_plan(table: xr.Dataset) -> Figure:
    return _titled(panel_each(draw_plans, table, "column", **_TWO_WIDE), "The best plan over time")


def _titled(figure: Figure, title: str) -> Figure:
    """`figure` with a title, and with one legend for all its panels."""
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, wrap=True)
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        options = {"loc": "outside lower center", "ncols": min(len(entries), 4), "frameon": False}
        figure.legend(entries.values(), entries, **options)
    return figure


def allocations(table: xr.Dataset) -> Figure | None:
    """Bars for each value that is shared out among labelled entries, such as groups."""
    names, entries = table["name"].to_numpy(), table["entry"].to_numpy()
    labelled = [
        name
        for name in dict.fromkeys(names)
        if 1 < np.sum(names == name) <= _MOST_BARS
        and not all(x.replace(", ", "").isdecimal() for x in entries[names == name])
    ]
    if not labelled:
        return None
    figure, all_axes = panels(min(len(labelled), MOST_PANELS), **_TWO_WIDE)
    for axes, name in zip(all_axes, labelled, strict=False):
        part = table.isel(row=names == name)
        rows = np.arange(part.sizes["row"])
        bars = axes.barh(rows, part["best"], color=BLUE)
        axes.bar_label(bars, fmt=lambda x: f"{x:,.0f}" if x >= 1000 else f"{x:.3g}", padding=3)
        axes.set_yticks(rows, part["entry"].to_numpy())
        axes.invert_yaxis()
        axes.margins(x=0.12)
        axes.set_title(in_words(name), loc="left")
        plain_numbers(axes.xaxis)
    return _titled(figure, "How the best plan shares things out")


def _largest(table: xr.Dataset, name: str) -> xr.Dataset:
    part = table.sel(result=name)
    return part.sortby("total", ascending=False).isel(name=slice(_MOST_BARS // 2))


def draw_indices(axes: Axes, table: xr.Dataset, name: str) -> None:
    part = _largest(table, name)
    rows = np.arange(part.sizes["name"])
    kinds = ("first", "alone", BLUE, -0.2), ("total", "with its interactions", ORANGE, 0.2)
    for key, label, colour, shift in kinds:
        errors = 100 * Z_95 * part[f"{key}_error"]
        axes.barh(rows + shift, 100 * part[key], 0.38, xerr=errors, color=colour, label=label)
    _label_rows(axes, part, name)
    axes.set_xlabel("share of the variance, %")


def _draw_correlations(axes: Axes, table: xr.Dataset, name: str) -> None:
    part = _largest(table, name)
    colours = np.where(part["prcc"] > 0, BLUE, ORANGE)
    rows = np.arange(part.sizes["name"])
    axes.barh(rows, part["prcc"], 0.6, xerr=Z_95 * part["prcc_error"], color=colours)
    axes.axvline(0, color="0.4", lw=0.8)
    _label_rows(axes, part, name)
    axes.set(xlabel="partial rank correlation", xlim=(-1.05, 1.05))


def _label_rows(axes: Axes, part: xr.Dataset, name: str) -> None:
    axes.set_yticks(np.arange(part.sizes["name"]), part["name"].to_numpy())
    axes.invert_yaxis()
    axes.set_title(in_words(name), loc="left")


def _of_results(table: xr.Dataset, draw: Callable[..., None], title: str) -> Figure | None:
    found = table.isel(result=table["total"].notnull().all("name"))
    return (
        _titled(panel_each(draw, found, "result", **_TWO_WIDE), title)
        if found["result"].size
        else None
    )


def indices(table: xr.Dataset) -> Figure | None:
    return _of_results(table, draw_indices, "Which uncertain values matter most")


def correlations(table: xr.Dataset) -> Figure | None:
    return _of_results(table, _draw_correlations, "Which way each value pushes")
