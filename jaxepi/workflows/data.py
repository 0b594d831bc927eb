"""`jaxepi data`: the observations as they were read."""

import numpy as np
import xarray as xr

from ..io.tables.series import iso_dates
from .context import Context, Findings
from .summaries.data import DataSummary


def check(context: Context) -> None:
    _ = context.scenario.series


def data(context: Context) -> Findings:
    series = context.scenario.series
    unbounded = {name: np.flatnonzero(np.isinf(x)).tolist() for name, x in series.upper.items()}
    summary = DataSummary(
        time=iso_dates(series.times) if series.dated else series.times.tolist(),
        series=series.values,
        upper=series.upper,
        unbounded={name: rows for name, rows in unbounded.items() if rows},
    )
    table = xr.Dataset(
        {"value": (("time", "column"), np.column_stack(list(series.values.values())))},
        {"time": series.times, "column": list(series.values)},
    )
    if series.upper:
        exact = np.full(len(series.times), np.nan)
        limits = [series.upper.get(name, exact) for name in series.values]
        table["upper"] = (("time", "column"), np.column_stack(limits))
    return Findings(summary, {"series": table})
