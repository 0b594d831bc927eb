"""`jaxepi data`: the observations as they were read."""

from jaxepi.io.tables.series.base import iso_dates
from jaxepi.summaries.base import Findings
from jaxepi.summaries.data import of_series

from .context import Context


def check(context: Context) -> None:
    _ = context.scenario.series


def data(context: Context) -> Findings:
    series = context.scenario.series
    times = iso_dates(series.times) if series.dated else series.times.tolist()
    return of_series(times, {"time": series.times}, series.values, series.upper)
