"""The look that all figures share."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxepi.errors import note

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
BLUE, ORANGE, GREEN = COLOURS[:3]
GREY = COLOURS[-1]
Z_95 = 1.96
"""Standard errors to either side of a 95% error bar."""
MOST_PANELS = 12
MOST_GROUPS = 4
_SETTINGS = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": mpl.cycler(color=COLOURS),  # pyright: ignore[reportAttributeAccessIssue]
    "axes.titlesize": 10.5,
    "axes.formatter.useoffset": False,
    "font.size": 9.5,
    # Without a frame, the marker of a legend passes for a point of the data.
    "legend.edgecolor": "0.85",
    "legend.fancybox": False,
    "legend.fontsize": 8.5,
    # Users' names stay text: a $ in one must not start a formula.
    "text.parse_math": False,
    "text.usetex": False,
}
_EAST_ASIAN = re.compile(
    r"Sans CJK|Source Han Sans|Noto Sans (SC|TC|JP|KR)|WenQuanYi|Droid Sans Fallback|IPA.*Gothic"
    r"|Arial Unicode|PingFang|Hiragino Sans|YaHei|Yu Gothic|Malgun|Nanum"
)
"""Fonts for what Matplotlib's own lacks, on Linux, macOS and Windows."""
_NO_GLYPH = "Glyph .* missing"
_DAY = "%d\n%b"
_DATE_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", _DAY, "%H:%M", "%H:%M", "%S"],
    "zero_formats": ["", "%Y", _DAY, _DAY, "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"],
}
"""For ticks from years to seconds. A day names its month, which the corner might not."""


@contextlib.contextmanager
def styled() -> Iterator[None]:
    installed = font_manager.fontManager.get_font_names()
    fonts = {"font.family": ["sans-serif", *sorted(filter(_EAST_ASIAN.search, installed))[:4]]}
    with matplotlib.style.context(_SETTINGS | fonts), warnings.catch_warnings(record=True) as heard:
        warnings.filterwarnings("always", _NO_GLYPH)
        yield
    others = [each for each in heard if not re.match(_NO_GLYPH, str(each.message))]
    for each in others:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if len(others) < len(heard):
        note(
            "No installed font has all the characters of the names, so figures show some as boxes."
            " Install one that does, such as Noto Sans CJK, and delete Matplotlib's cache of fonts."
        )


def panels(
    count: int, columns: int = 3, width: float = 3.7, height: float = 2.9
) -> tuple[Figure, list[Axes]]:
    columns = min(2 if count == 4 else columns, count)
    rows = math.ceil(count / columns)
    size = (6.6, 3.9) if count == 1 else (width * columns, height * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def panel_each(
    draw: Callable[[Axes, xr.Dataset, str], None], table: xr.Dataset, dimension: str, **layout: Any
) -> Figure:
    """A panel for each of the first labels along a `dimension`. `layout` is as in `panels`."""
    names = table[dimension].to_numpy()[:MOST_PANELS]
    figure, all_axes = panels(len(names), **layout)
    for axes, name in zip(all_axes, names, strict=True):
        draw(axes, table, str(name))
    return figure


def shown_groups(table: xr.Dataset) -> list[tuple[int, str]]:
    """The groups to draw, each with its colour. Of many, a few are taken, evenly spread."""
    count = table.sizes["group"]
    spread = np.linspace(0, count - 1, min(count, MOST_GROUPS)).round().astype(int)
    return list(zip(spread.tolist(), COLOURS, strict=False))


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def time_axis(axes: Axes, table: xr.Dataset) -> np.ndarray:
    """Label the horizontal axis, and return its values: dates if the table has them."""
    values = table["date" if "date" in table.coords else "time"].to_numpy()
    elapsed = f"{unit}s" if (unit := table.attrs.get("time_unit")) else "time"
    axes.set_xlabel("date" if values.dtype.kind == "M" else elapsed)
    if values.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, **_DATE_FORMATS))
    return values


def in_words(name: str) -> str:
    """A name as a title, such as `Peak size` for `peak_size`."""
    words = re.sub(r"(?<=\d)_(?=\d)", "–", name).replace("_", " ")
    return words[:1].upper() + words[1:] if len(words) > 1 else words


def plain_numbers(axis: Axis) -> None:
    """Write ticks as 12,000 or 1.2 million, and not with a power of ten in a corner."""

    def written(value: float, _: float) -> str:
        for size, word in ((1e9, "billion"), (1e6, "million")):
            if abs(value) >= size:
                return f"{value / size:,.6g} {word}".replace("-", "−")
        return f"{value:,.6g}".replace("-", "−")

    axis.set_major_formatter(written)


def fan(axes: Axes, x: np.ndarray, bands: xr.DataArray, colour: str, name: str | None = "") -> None:
    """Shade between the symmetric pairs of levels, and draw the median.

    Their labels begin with `name`. If that is `None`, they have none.
    """
    at = {
        round(float(level), 6): row
        for level, row in zip(bands["level"], bands.to_numpy(), strict=True)
    }
    for low in sorted(level for level in at if level < 0.5 and round(1 - level, 6) in at):
        label = None if name is None else f"{name}{100 * (1 - 2 * low):g}%"
        alpha = 0.16 + 0.5 * low
        axes.fill_between(
            x, at[low], at[round(1 - low, 6)], color=colour, alpha=alpha, lw=0, label=label
        )
    if 0.5 in at:
        axes.plot(x, at[0.5], color=colour, lw=1.6, label=None if name is None else f"{name}median")
