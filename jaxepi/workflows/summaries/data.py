"""The summary of `data`."""

from .base import Named, Summary, Times


class DataSummary(Summary):
    """The observations as they were read.

    Attributes:
        series: the values by name. Of an interval, the least that it can be.
        upper: for each series with intervals, the most that each can be. JSON has `null` where a
            value is exact, and where it has no upper limit.
        unbounded: for each series with such values, the indices of those without an upper limit.
    """

    time: Times
    series: Named
    upper: Named = {}
    unbounded: dict[str, list[int]] = {}
