"""Labelled arrays that become xarray's data sets only when they are asked for.

Xarray and pandas take as long to import as a small analysis takes to run, and a command that only
prints needs neither.
"""

import functools
from collections import UserDict
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:
    import xarray as xr


class LabelledArrays(NamedTuple):
    """The arguments of `xarray.Dataset`."""

    variables: Mapping[str, object]
    coordinates: Mapping[str, object]
    attributes: Mapping[str, object] | None = None

    def to_dataset(self) -> "xr.Dataset":
        import xarray as xr

        return xr.Dataset(self.variables, self.coordinates, self.attributes)


def as_dataset(table: "xr.Dataset | LabelledArrays") -> "xr.Dataset":
    return table.to_dataset() if isinstance(table, LabelledArrays) else table


class Datasets(UserDict[str, "xr.Dataset"]):
    """Data sets by name."""

    def __init__(self, given: "Mapping[str, xr.Dataset | LabelledArrays]") -> None:
        self._given = given

    @functools.cached_property
    def data(self) -> "dict[str, xr.Dataset]":
        return {name: as_dataset(each) for name, each in self._given.items()}

    def __copy__(self) -> Self:
        return type(self)(self.data)

    def copy(self) -> Self:
        return self.__copy__()
