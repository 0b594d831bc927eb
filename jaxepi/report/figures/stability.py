"""Figures of thresholds, and of what was explored around them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report.numbers import number
from jaxepi.report.vocabulary import CONVENTIONS, margin_label
from jaxepi.summaries.stability import ThresholdSummary

from .style import BLUE, COLOURS, ORANGE, Z_95, panels, time_axis

_MOST_BARS = 14
_INVISIBLE_BAR = 1e-6
_FAR_OFF = 1e20
"""A path that goes beyond this has diverged, and would hide the others."""
_ROOM_TO_GROW = 0.4
"""Above the start, as a share of the paths' range: where they all fall, a moment may still rise."""


def margin_curve(table: xr.Dataset, stored: Mapping[str, object]) -> Figure:
    summary = ThresholdSummary.from_json(stored)
    figure, (axes,) = panels(1)
    exact = summary.method == "exact"
    axes.errorbar(
        table["scale"],
        table["value"],
        Z_95 * table["standard_error"],
        fmt="-" if exact else "o-",
        ms=4,
        color=BLUE,
    )
    axes.axhline(table.attrs["level"], color="0.4", lw=0.8)
    if summary.scale is not None:
        label = f"threshold, {number(summary.scale, summary.standard_error)}"
        axes.axvline(summary.scale, color=ORANGE, label=label)
    if table["scale"].max() >= 1:
        axes.axvline(1, color="0.4", ls=":", label="the scenario's noise")
    # Theorems that share a limit get one line, under the name of the first.
    limits = {
        round(each.scale, 6): each.name
        for each in reversed(summary.conditions)
        if each.scale and each.scale < table["scale"].max()
    }
    for colour, (scale, name) in zip(COLOURS[2:], limits.items(), strict=False):
        axes.axvline(scale, color=colour, ls="--", label=f"limit of {name}, {scale:.4g}")
    axes.set_xlabel(f"factor on the noise ({CONVENTIONS[str(summary.convention)]})")
    axes.set_ylabel(margin_label(str(summary.criterion)))
    # Within the axes, the vertical lines would cross it.
    figure.legend(loc="outside lower center", ncols=1 if limits else 2)
    figure.set_figheight(figure.get_figheight() + 0.25 * (1 + bool(limits) + len(limits)))
    return figure


def paths(table: xr.Dataset) -> Figure | None:
    shown = table["value"].where((table["value"] > 0) & (table["value"] < _FAR_OFF))
    if shown.isnull().all():
        return None
    figure, all_axes = panels(2, width=4.8, height=3.2)
    all_axes[1].sharey(all_axes[0])
    sides = zip(all_axes, table["scale"].to_numpy(), ("Below", "Above"), strict=True)
    for axes, scale, side in sides:
        logs = np.log10(shown.sel(scale=scale))
        axes.plot(time_axis(axes, table), logs, color=BLUE, lw=0.7, alpha=0.7)
        axes.set_title(f"{side} the threshold: {scale:.3g} times the noise")
    if "growth" in table:
        _draw_growth(all_axes, table, np.log10(float(shown.isel(time=0).max())))
    all_axes[0].set_ylabel(f"log10 {table.attrs['quantity']}")
    return figure


def _draw_growth(all_axes: list[Axes], table: xr.Dataset, start: float) -> None:
    """A line from `start` at the rate that the criterion judges. It may leave the axes."""
    low, high = all_axes[0].get_ylim()
    elapsed = table["time"].to_numpy() - float(table["time"][0])
    for axes, rate in zip(all_axes, table["growth"].to_numpy(), strict=True):
        line = start + rate * elapsed / np.log(10)
        axes.plot(time_axis(axes, table), line, "--", color=ORANGE, label=table.attrs["growth_of"])
    all_axes[0].set_ylim(low, max(high, start + _ROOM_TO_GROW * (high - low)))
    all_axes[0].legend(loc="lower left")


def _largest(table: xr.Dataset) -> xr.Dataset:
    visible = np.flatnonzero(np.abs(table["elasticity"].to_numpy()) > _INVISIBLE_BAR)
    return table.isel(parameter=visible[:_MOST_BARS])


def elasticities(table: xr.Dataset) -> Figure | None:
    if not (count := _largest(table).sizes["parameter"]):
        return None
    figure, (axes,) = panels(1)
    figure.set_figheight(1.2 + 0.25 * count)
    draw_elasticities(axes, table)
    return figure


def draw_elasticities(axes: Axes, table: xr.Dataset) -> None:
    top = _largest(table)
    rows = range(top.sizes["parameter"])
    colours = np.where(top["elasticity"] > 0, BLUE, ORANGE)
    axes.barh(rows, top["elasticity"], xerr=Z_95 * top["standard_error"], color=colours)
    axes.set_yticks(rows, top["parameter"].to_numpy())
    axes.axvline(0, color="0.4", lw=0.8)
    axes.invert_yaxis()
    axes.set_xlabel("elasticity: % change of the threshold for a 1% rise")


def spectrum(table: xr.Dataset) -> Figure:
    figure, (axes,) = panels(1)
    draw_spectrum(axes, table)
    return figure


def draw_spectrum(axes: Axes, table: xr.Dataset) -> None:
    for name in table["compartment"].to_numpy()[: len(COLOURS)]:
        power = table["power"].sel(compartment=name).sum("group").to_numpy()
        axes.plot(
            np.log10(table["frequency"]),
            np.log10(np.where(power > 0, power, np.nan)),
            label=f" {name}",
        )
    axes.set(xlabel="log10 angular frequency", ylabel="log10 spectral density, summed over groups")
    axes.legend()


def moment_exponents(table: xr.Dataset) -> Figure:
    figure, (axes,) = panels(1)
    table = table.sortby("p")
    axes.errorbar(
        [0, *table["p"]],
        [0, *table["exponent"]],
        [0, *(Z_95 * table["standard_error"])],
        fmt="o-",
        ms=4,
    )
    axes.axhline(0, color="0.4", lw=0.8)
    axes.set(xlabel="order p of the moment", ylabel="growth rate g(p)")
    return figure
