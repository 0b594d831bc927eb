"""A result's tables as CSV."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.io.results import Step
from jaxepi.numerics.quantile_levels import HUB_LEVELS
from jaxepi.summaries.hub import as_taken

_ACROSS = ("level", "outcome", "parameter", "start")
"""A short dimension, such as these, is spread over columns."""
_ELSEWHERE = ("posterior", "sample_stats", "paths", "hub")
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
        yield titles[dims], pd.concat([labels, pd.DataFrame(values)], axis=1)


def hubverse(table: xr.Dataset, labels: xr.Dataset | None = None) -> pd.DataFrame:
    """A forecast as the model output that forecast hubs take, at their 23 levels.

    Without `labels`, the targets are the columns, and the horizons count from the last row.
    """
    horizons = np.arange(1, table.sizes["time"] + 1) if labels is None else labels["horizon"]
    targets = table["column"] if labels is None else labels["target"]
    ahead = (
        table["quantiles"]
        .sel(level=list(HUB_LEVELS))
        .assign_coords(
            horizon=("time", np.asarray(horizons)), target=("column", np.asarray(targets))
        )
    )
    rows = ahead.to_dataframe(dim_order=["column", "time", "level"]).reset_index()
    rows = rows.dropna(subset=["horizon", "quantiles"])
    values = rows["quantiles"].copy()
    for target in rows["target"].unique():
        own = rows["target"] == target
        values[own] = as_taken(target, np.asarray(values[own]))
    whole = bool(np.all((values % 1 == 0) & (values.abs() < 2**53)))
    return pd.DataFrame(
        {
            "reference_date": table.attrs.get("reference_date", table.attrs["origin"]),
            "target": rows["target"],
            "horizon": rows["horizon"].astype(int),
            "target_end_date": rows["date"].dt.strftime("%Y-%m-%d")
            if "date" in rows
            else rows["time"],
            **({"location": table.attrs["location"]} if table.attrs["location"] else {}),
            "output_type": "quantile",
            "output_type_id": rows["level"],
            "value": values.astype(int) if whole else values,
        }
    )


def csv_files(steps: Mapping[str, Step]) -> Iterator[tuple[str, str]]:
    """File names and contents."""
    for step, content in steps.items():
        for name, table in content.tables.items():
            for at, (title, frame) in enumerate(() if name in _ELSEWHERE else _frames(table)):
                yield f"{step}-{name}{f'-{title}' if at else ''}.csv", _text(frame)
        if step == "forecast":
            rows = hubverse(content.tables["quantiles"], content.tables.get("hub"))
            yield "forecast-hubverse.csv", _text(rows)
