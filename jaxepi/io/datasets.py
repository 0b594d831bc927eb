"""Labelled arrays that become xarray's data sets only when they are asked for.

Xarray and pandas take as long to import as a small analysis takes to run, and a command that only
prints needs neither.
"""

import functools
import itertools
from collections import UserDict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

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


class ByUnit(NamedTuple):
    """One table for each unit of a panel, as one with the dimension `unit`.

    A table that is a plain list, such as a backtest's, is continued instead, and `unit` labels its
    entries. Where units differ in their times, each has NaN at those of the others.

    Attributes:
        common: variables that are the same for all the units, which take the place of theirs.
    """

    tables: Mapping[str, "Table"]
    common: "Table | None" = None

    def to_dataset(self) -> "xr.Dataset":
        import xarray as xr

        parts = {unit: as_dataset(table) for unit, table in self.tables.items()}
        first = next(iter(parts.values()))
        options: dict[str, Any] = {"join": "outer", "combine_attrs": "drop_conflicts"}
        options |= {"data_vars": "all", "coords": "different", "compat": "equals"}
        if along := next((x for x in _LISTS if x in first.dims and x not in first.indexes), None):
            labelled = [
                x.assign_coords(unit=(along, [k] * x.sizes[along])) for k, x in parts.items()
            ]
            return xr.concat(labelled, along, **options)
        ragged = [x for x in first.dims if len({each.sizes.get(x) for each in parts.values()}) > 1]
        numbered = [name for name in ragged if name not in first.indexes]
        padded = [
            x.assign_coords({k: np.arange(x.sizes[k]) for k in numbered}) for x in parts.values()
        ]
        blanks = {name: "" for name, x in first.variables.items() if x.dtype.kind == "U"}
        blanks |= {name: False for name, x in first.variables.items() if x.dtype.kind == "b"}
        whole = xr.concat(padded, "unit", fill_value=blanks, **options)
        whole = whole.assign_coords(unit=list(parts)).drop_vars(numbered)
        if "date" in whole.coords and "unit" in whole["date"].dims:
            whole = whole.assign_coords(date=whole["date"].max("unit").variable)
        whole = whole if self.common is None else whole.assign(as_dataset(self.common))
        return (
            whole.transpose("chain", "draw", ..., missing_dims="ignore")
            if "chain" in whole.dims
            else whole
        )


_LISTS = ("row", "observation", "point")
Table: TypeAlias = "xr.Dataset | LabelledArrays | ByUnit"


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


def as_dataset(table: Table) -> "xr.Dataset":
    return table.to_dataset() if isinstance(table, LabelledArrays | ByUnit) else table


class Datasets(UserDict[str, "xr.Dataset"]):
    """Data sets by name."""

    def __init__(self, given: "Mapping[str, Table]") -> None:
        self._given = given

    @functools.cached_property
    def data(self) -> "dict[str, xr.Dataset]":
        return {name: as_dataset(each) for name, each in self._given.items()}

    def __copy__(self) -> Self:
        return type(self)(self.data)

    def copy(self) -> Self:
        return self.__copy__()
