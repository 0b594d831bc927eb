"""How the results of Python functions print, convert and draw themselves."""

from typing import TYPE_CHECKING

from .tables import dataset, frame
from .text import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["as_html", "as_text", "dataset", "frame", "plot"]


def plot(result: object, axes: "Axes | None", name: str | None, group: str | int | None) -> "Axes":
    # Matplotlib is slow to import, and printing a result has no use for it.
    from . import plots

    return plots.plot(result, axes, name, group)
