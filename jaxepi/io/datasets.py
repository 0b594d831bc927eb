"""Labelled arrays that become xarray's data sets only when they are asked for.

Xarray and pandas take as long to import as a small analysis takes to run, and a command that only
prints needs neither.
"""

import functools
import itertools
from collections import UserDict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


class LabelledArrays(NamedTuple):
    """The arguments of `xarray.Dataset`.

    If the coordinate `group` is some `Axes`, the data set has a dimension for each in its place,
    and lists them in the attribute `axes`. `with_flat_groups` undoes that.
    """

    variables: Mapping[str, object]
    coordinates: Mapping[str, object]
    attributes: Mapping[str, object] | None = None

    def to_dataset(self) -> "xr.Dataset":
        import xarray as xr

        return xr.Dataset(*self._by_axis())

    def _by_axis(self) -> "LabelledArrays":
        axes: Any = self.coordinates.get("group")
        if not hasattr(axes, "names"):
            return self
        others = {name: labels for name, labels in self.coordinates.items() if name != "group"}
        if {*others, *self.variables}.intersection(axes.names):
            return self._replace(coordinates={**others, "group": list(axes)})

        def split(variable: Any) -> object:
            dimensions, values = variable
            if isinstance(dimensions, str) or "group" not in dimensions:
                return variable
            at, shape = dimensions.index("group"), np.shape(values)
            return (
                (*dimensions[:at], *axes.names, *dimensions[at + 1 :]),
                np.reshape(values, (*shape[:at], *axes.shape, *shape[at + 1 :])),
            )

        return LabelledArrays(
            {name: split(variable) for name, variable in self.variables.items()},
            others | dict(zip(axes.names, map(list, axes.labels), strict=True)),
            {**(self.attributes or {}), "axes": " ".join(axes.names)},
        )


def with_flat_groups(table: "xr.Dataset") -> "xr.Dataset":
    """`table` with the one dimension `group` in the place of any axes, as figures take it."""
    if "axes" not in table.attrs or table.attrs["axes"] == "group":
        return table
    names = table.attrs["axes"].split()
    if not names:
        return table.expand_dims(group=["total"], axis=-1)
    every = itertools.product(*(table[name].to_numpy() for name in names))
    flat = table.drop_vars(names).stack(group=names, create_index=False)
    return flat.assign_coords(group=[", ".join(each) for each in every])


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
