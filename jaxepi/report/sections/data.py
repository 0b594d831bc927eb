"""Words for the data as they were read."""

import numpy as np

from jaxepi.report.numbers import number, timestamp
from jaxepi.summaries.data import DataSummary

from .section import MOST_ROWS, Section, TextTable


def data(summary: DataSummary) -> Section:
    times = summary.time
    sentences = [
        f"The data have {len(times)} rows, from {timestamp(times[0])} to {timestamp(times[-1])}."
    ]
    bounds = {name: (least, _most(summary, name)) for name, least in summary.series.items()}
    columns = TextTable(
        ["column", "values", "missing", "lowest", "highest"],
        [_column(name, least, most) for name, (least, most) in bounds.items()],
    )

    def row(at: int) -> list[str]:
        return [
            timestamp(times[at]),
            *(_value(least[at], most[at]) for least, most in bounds.values()),
        ]

    if len(times) <= MOST_ROWS:
        rows = list(map(row, range(len(times))))
    else:
        each_end = (MOST_ROWS - 1) // 2
        gap = [f"{len(times) - 2 * each_end:,} more rows", *["…"] * len(bounds)]
        rows = [*map(row, range(each_end)), gap, *map(row, range(-each_end, 0))]
    sample = TextTable(["time", *summary.series], rows)
    return Section.of("Data", sentences, [columns, sample])


def _most(summary: DataSummary, name: str) -> np.ndarray:
    """The most that each value can be, whether it is exact or not."""
    most = np.fmax(summary.series[name], summary.upper.get(name, np.nan))
    most[summary.unbounded.get(name, [])] = np.inf
    return most


def _value(least: float, most: float) -> str:
    if np.isinf(most):
        return f"{number(least)} or more"
    return f"{number(least)} to {number(most)}" if most > least else number(least)


def _column(name: str, least: np.ndarray, most: np.ndarray) -> list[str]:
    known = np.isfinite(least)
    if not known.any():
        return [name, "0", str(len(least)), number(None), number(None)]
    return [
        name,
        str(known.sum()),
        str((~known).sum()),
        _value(least[known].min(), most[known].min()),
        _value(least[known].max(), most[known].max()),
    ]
