"""The methods by which a result shows itself, whatever layer it comes from.

The words, tables and figures belong to the report, which is a higher layer. The package's
`__init__.py` attaches them, so nothing here imports it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes


class Views(Protocol):
    def as_text(self, result: object) -> str: ...
    def as_html(self, result: object) -> str: ...
    def dataset(self, result: object) -> "xr.Dataset": ...
    def frame(self, result: object) -> "pd.DataFrame": ...
    def plot(
        self, result: object, axes: "Axes | None", name: str | None, group: str | int | None
    ) -> "Axes": ...


_views: Callable[[], Views]


def attach(load: Callable[[], Views]) -> None:
    """`load` is called only when a result is shown, since the report is slow to import."""
    global _views
    _views = load


class Described:
    """A result that prints as a sentence with short tables, and as HTML in a notebook."""

    def __repr__(self) -> str:
        return _views().as_text(self)

    def _repr_html_(self) -> str:
        return _views().as_html(self)


class Tabulated(Described):
    """A result that also converts to xarray and to pandas."""

    def to_xarray(self) -> "xr.Dataset":
        """The result's numbers as a data set with labelled dimensions."""
        return _views().dataset(self)

    def to_pandas(self) -> "pd.DataFrame":
        """The result as a table, whose index has a level for each dimension.

        Quantiles get a column for each level, such as `quantiles 0.5`.
        """
        return _views().frame(self)


class Drawn(Tabulated):
    """A result that can also be plotted."""

    def plot(
        self, ax: "Axes | None" = None, name: str | None = None, *, group: str | int | None = None
    ) -> "Axes":
        """Draw the result as the report does.

        Args:
            ax: the Matplotlib axes to draw on. By default, those of a new figure.
            name: the compartment or the column to draw, where there are several. By default it
                is the first.
            group: the name or the index of the one group to draw. By default, up to four are.
                An ensemble with axes and more groups is drawn as its total.

        Returns:
            The axes.
        """
        return _views().plot(self, ax, name, group)
