"""The summary of `data`."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.io.datasets import LabelledArrays

from .base import Findings, Named, Summary, Times, time_labels, timeline

if TYPE_CHECKING:
    from jaxepi.calibration.data.series import Data


class DataSummary(Summary):
    """The observations as they were read.

    Attributes:
        series: the values by name. A censored one is given by its lower limit.
        upper: the upper limits, for each series with censored values. JSON has `null` where a
            value is exact, and where it has no upper limit.
        unbounded: for each series with such values, the indices of those without an upper limit.
    """

    time: Times
    series: Named
    upper: Named = {}
    unbounded: dict[str, list[int]] = {}


def of_series(
    times: Times, coordinates: dict[str, object], values: Named, upper: Named
) -> Findings:
    """Summarise columns of `values`. The summary has `times`, and its table `coordinates`."""
    unbounded = {name: np.flatnonzero(np.isinf(x)).tolist() for name, x in upper.items()}
    summary = DataSummary(
        time=times,
        series=values,
        upper=upper,
        unbounded={name: rows for name, rows in unbounded.items() if rows},
    )
    columns = {"value": by_column(values)}
    if upper:
        columns["upper"] = by_column(
            {name: upper.get(name, np.nan * x) for name, x in values.items()}
        )
    table = LabelledArrays(columns, coordinates | {"column": list(values)})
    return Findings(summary, {"series": table})


def of_data(data: "Data") -> Findings:
    axis = data.times, data.calendar
    return of_series(time_labels(*axis), timeline(*axis), data.series, data.upper)


def by_column(series: Named) -> tuple[tuple[str, str], np.ndarray]:
    return ("time", "column"), np.column_stack(list(series.values()))
