"""The map of stability over two values."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from .style import BLUE, COLOURS, GREEN, panels

_PIXELS = 241
_NEAR = 1.5
"""Within so many cells of a boundary, that says on which side a place lies, and not the grid."""


def _sides(margin: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
    """A fine grid over the unit square that is negative where stable, and zero on the `curves`."""
    ticks = np.linspace(0, 1, _PIXELS)
    places = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    axes = [np.linspace(0, 1, size) for size in margin.shape]
    between = RegularGridInterpolator(axes, margin)(places[..., ::-1])
    reach = _NEAR / (min(margin.shape) - 1)
    sides = np.sign(between) * reach
    for curve in (each for each in curves if len(each) > 1):
        offsets = _offsets(places, curve)
        # A curve from elsewhere may run either way round.
        offsets *= -1 if np.nansum(np.where(abs(offsets) < reach, offsets * sides, 0)) < 0 else 1
        sides = np.where(np.abs(offsets) < np.abs(sides), offsets, sides)
    return sides


def _offsets(places: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Each place's distance from the curve, which is negative on its left."""
    offsets = np.full(places.shape[:-1], np.inf)
    # Of two segments that are equally near, the one whose line lies further off tells the side.
    clearest = np.zeros(places.shape[:-1])
    for start, chord in zip(curve[:-1], np.diff(curve, axis=0), strict=True):
        length = np.hypot(*chord) or 1.0
        shift = places - start
        share = np.clip(shift @ chord / length**2, 0, 1)
        distance = np.linalg.norm(shift - share[..., None] * chord, axis=-1)
        across = shift @ [chord[1], -chord[0]] / length
        tied = np.isclose(distance, np.abs(offsets), rtol=1e-9, atol=0)
        better = np.where(tied, np.abs(across) > clearest, distance < np.abs(offsets))
        offsets = np.where(better, np.copysign(distance, across), offsets)
        clearest = np.where(better, np.abs(across), clearest)
    return offsets


def draw_map(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    margin: np.ndarray,
    boundaries: list[np.ndarray],
    regions: dict[str, np.ndarray],
) -> None:
    """The stable region, its traced boundary, and the outline of each theorem's region."""
    corner, far = np.array([[x[0], y[0]], [x[-1], y[-1]]])
    sides = _sides(margin, [(each[:, :2] - corner) / (far - corner) for each in boundaries])
    shades = {"levels": [-np.inf, 0, np.inf], "colors": ["#d9e9f5", "#fbe6d6"]}
    axes.contourf(*np.linspace(corner, far, _PIXELS).T, np.ma.masked_invalid(sides), **shades)
    for name, colour in (("stable", "#d9e9f5"), ("unstable", "#fbe6d6")):
        axes.fill_between([], [], color=colour, label=name)
    for place, curve in enumerate(boundaries):
        axes.plot(
            curve[:, 0], curve[:, 1], color=BLUE, lw=2, label=None if place else "true boundary"
        )
    # Theorems that share a region get one outline, under the name of the first.
    distinct = {holds.tobytes(): (name, holds) for name, holds in reversed(regions.items())}
    styles = zip((GREEN, *COLOURS[3:]), ("-", "--", ":", "-."), strict=False)
    for (colour, dashes), (name, holds) in zip(styles, reversed(distinct.values()), strict=False):
        fine = np.linspace(x[0], x[-1], holds.shape[1]), np.linspace(y[0], y[-1], holds.shape[0])
        # Regions overlap, so each is told by its outline.
        axes.contourf(*fine, holds, [0.5, 1.5], colors=[colour], alpha=0.3 / len(distinct))
        if holds.any() and not holds.all():
            axes.contour(*fine, holds, [0.5], colors=[colour], linestyles=dashes, linewidths=1.4)
        axes.plot([], [], color=colour, ls=dashes, lw=1.4, label=name)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def stability_map(
    table: xr.Dataset, boundary: xr.Dataset | None, regions: xr.Dataset | None
) -> Figure:
    figure, (axes,) = panels(1)
    curves = []
    if boundary is not None:
        curves = [np.column_stack([each["x"], each["y"]]) for _, each in boundary.groupby("curve")]
    areas = {}
    if regions is not None:
        areas = dict(zip(regions["theorem"].to_numpy(), regions["holds"].to_numpy(), strict=True))
    x, y, margin = (table[name].to_numpy() for name in ("x", "y", "margin"))
    draw_map(axes, x, y, margin, curves, areas)
    axes.set(xlabel=table.attrs["x_name"], ylabel=table.attrs["y_name"])
    figure.legend(loc="outside right upper")
    return figure
