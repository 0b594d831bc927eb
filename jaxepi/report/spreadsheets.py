"""A result's tables as CSV."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

import pandas as pd
import xarray as xr

from jaxepi.io.results import Step
from jaxepi.summaries.arviz import GROUPS
from jaxepi.summaries.hub import PLAIN_FILE, hubverse
from jaxepi.summaries.panels import is_panel

_ACROSS = ("level", "outcome", "parameter", "start")
"""A short dimension, such as these, is spread over columns."""
_ELSEWHERE = (*GROUPS, "paths", "hub", "samples", "submission")
"""These tables get no CSV file of their own."""


def _inert(value: Hashable) -> Hashable:
    """A spreadsheet would run text that begins like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        else value
    )


def _text(frame: pd.DataFrame) -> str:
    frame = frame.rename(columns=_inert)
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[name] = frame[name].map(_inert)
    return frame.to_csv(index=False, lineterminator="\n")


def _frames(table: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """One frame for each set of dimensions, with short dimensions spread over columns.

    Each comes with the name of its first variable.
    """
    titles: dict[tuple[Hashable, ...], str] = {}
    columns: dict[tuple[Hashable, ...], dict[str, xr.DataArray]] = defaultdict(dict)
    for name, array in table.data_vars.items():
        across = next((dim for dim in _ACROSS if dim in array.dims and array.ndim > 1), None)
        titles.setdefault(tuple(dim for dim in array.dims if dim != across), str(name))
        if across is None:
            columns[array.dims][str(name)] = array
            continue
        for at, label in enumerate(array[across].to_numpy()):
            part = array.isel({across: at}, drop=True)
            columns[part.dims][str(label) if name == "value" else f"{name}_{label}"] = part
    for dims, arrays in columns.items():
        # Users' names could clash with those of the dimensions, so they are put in last.
        frame = xr.Dataset(
            {f"_{at}": array for at, array in enumerate(arrays.values())}
        ).to_dataframe(list(dims))
        labels = frame.reset_index().drop(columns=[f"_{at}" for at in range(len(arrays))])
        values = {
            name + "_" * (name in labels): frame[f"_{at}"].to_numpy()
            for at, name in enumerate(arrays)
        }
        numbers = pd.DataFrame(values)
        # A unit of a panel has no rows at the times that only others have.
        present = numbers.notna().any(axis=1) | ("unit" not in dims)
        yield titles[dims], pd.concat([labels, numbers], axis=1).loc[present]


def _submission(table: xr.Dataset) -> str:
    """A hub takes its labels as they are, and a count without a decimal point."""
    frame = pd.DataFrame({name: x.to_numpy() for name, x in table.data_vars.items()})
    frame["value"] = [f"{x:.0f}" if x % 1 == 0 else repr(x) for x in frame["value"].tolist()]
    for name in frame.columns.difference(["horizon", "output_type_id", "value"]):
        frame[name] = frame[name].map(_inert)
    return frame.to_csv(index=False, lineterminator="\n")


def csv_files(steps: Mapping[str, Step]) -> Iterator[tuple[str, str]]:
    """File names and contents."""
    for step, content in steps.items():
        for name, table in content.tables.items():
            for at, (title, frame) in enumerate(() if name in _ELSEWHERE else _frames(table)):
                yield f"{step}-{name}{f'-{title}' if at else ''}.csv", _text(frame)
        if (table := content.tables.get("submission")) is not None:
            yield table.attrs["file"], _submission(table)
        if step == "forecast" and not is_panel(content.summary):
            rows = hubverse(content.tables["quantiles"], content.tables.get("hub"))
            yield PLAIN_FILE, _text(rows)
