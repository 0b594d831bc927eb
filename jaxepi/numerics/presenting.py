"""The methods by which a result shows itself, whatever layer it comes from.

The words, tables and figures are in `report/views/`, which is imported only when one is asked for.
This is the one place at which a lower layer reaches a higher one.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes


def _views() -> ModuleType:
    return import_module("jaxepi.report.views")


class Described:
    """A result that prints as a sentence with short tables, and as HTML in a notebook."""

    def __repr__(self) -> str:
        return _views().as_text(self)

    def _repr_html_(self) -> str:
        return _views().as_html(self)


class Tabulated(Described):
    """A result that also converts to xarray and to pandas."""

    def to_xarray(self) -> "xr.Dataset":
        """Its numbers as a data set with labelled dimensions."""
        return _views().dataset(self)

    def to_pandas(self) -> "pd.DataFrame":
        """The same as a table, whose index has a level for each dimension.

        Quantiles get a column for each level, such as `quantiles 0.5`.
        """
        return _views().frame(self)


class Drawn(Tabulated):
    """A result that also draws itself."""

    def plot(self, ax: "Axes | None" = None, name: str | None = None) -> "Axes":
        """Draw it as the report does.

        Args:
            ax: the Matplotlib axes to draw on. By default, those of a new figure.
            name: the compartment or the column to draw, where there are several. By default it
                is the first.

        Returns:
            The axes.
        """
        return _views().plot(self, ax, name)
