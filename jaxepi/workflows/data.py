"""`jaxepi data`: the observations as they were read."""

import numpy as np
import xarray as xr

from ..io.tables.series import iso_dates
from .context import Context, Findings
from .summaries.calibration import DataSummary


def check(context: Context) -> None:
    _ = context.scenario.series


def data(context: Context) -> Findings:
    series = context.scenario.series
    summary = DataSummary(
        time=iso_dates(series.times) if series.dated else series.times.tolist(),
        series=series.values,
    )
    table = xr.Dataset(
        {"value": (("time", "column"), np.column_stack(list(series.values.values())))},
        {"time": series.times, "column": list(series.values)},
    )
    return Findings(summary, {"series": table})
