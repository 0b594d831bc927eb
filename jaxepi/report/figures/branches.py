"""The bifurcation diagram."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import BLUE, GREEN, ORANGE, panels

_MARKERS = {
    "fold": ("o", "fold"),
    "transcritical": ("s", "exchange of stability"),
    "hopf": ("D", "Hopf point"),
}


def diagram(table: xr.Dataset, points: xr.Dataset | None) -> Figure:
    figure, (axes,) = panels(1)
    draw_branches(axes, table, None, points)
    figure.legend(loc="outside right upper")
    return figure


def draw_branches(
    axes: Axes, table: xr.Dataset, name: str | None, points: xr.Dataset | None
) -> None:
    """One compartment, or else the infected, added up over the groups."""
    shown = name or table.attrs["shown"]
    heights = table["state"].sel(compartment=shown.split(" + ")).sum(["compartment", "group"])
    styles = {
        f"stable under noise\n({table.attrs['criterion']})": {
            "color": GREEN,
            "lw": 7,
            "alpha": 0.3,
        },
        "stable without noise": {"color": BLUE, "lw": 1.8},
        "unstable": {"color": BLUE, "lw": 1.2, "ls": "--"},
    }
    labelled = set()
    for _, branch in table.assign(height=heights).groupby("branch"):
        stable = branch["stable"].to_numpy().astype(bool)
        parts = _stable_under_noise(branch["margin"].to_numpy(), stable), stable, ~stable
        for (label, style), part in zip(styles.items(), parts, strict=True):
            if part.any():
                # A dashed part runs on to the next point, so that it meets the solid one.
                joined = np.convolve(part, [1, 1, 1])[1:-1] > 0 if "ls" in style else part
                y = np.where(joined, branch["height"], np.nan)
                axes.plot(branch["value"], y, label=None if label in labelled else label, **style)
                labelled.add(label)
    for kind, (marker, label) in _MARKERS.items():
        if points is not None and (chosen := points["kind"].to_numpy() == kind).any():
            rows = points["row"].to_numpy()[chosen]
            axes.plot(table["value"][rows], heights[rows], marker, color=ORANGE, label=label)
    axes.set(xlabel=table.attrs["of"], ylabel=f"{shown} at equilibrium")


def _stable_under_noise(margin: np.ndarray, stable: np.ndarray) -> np.ndarray:
    """Where the margin is negative. One that was simulated at a few points is joined by lines."""
    known = np.flatnonzero(np.isfinite(margin))
    if not len(known):
        return np.zeros(len(margin), bool)
    places = np.arange(len(margin))
    between = (places >= known[0]) & (places <= known[-1]) & (stable | ~stable[known].all())
    return between & (np.interp(places, known, margin[known]) < 0)
