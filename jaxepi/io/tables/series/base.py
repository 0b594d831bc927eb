"""What the readers of series are given, and what they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.io.tables.times.dates import DateStyle
from jaxepi.io.tables.times.window import Window


@dataclass(frozen=True)
class FileLayout:
    """How to read a file: the keys of `[data]` and `[covariates]` that are about the file."""

    time: str | Sequence[str] | None = None
    style: DateStyle = field(default_factory=DateStyle)
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[object] = ()
    where: Mapping[str, object] = field(default_factory=dict)
    missing_where: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Rules:
    """The keys of `[data]` with these names, and its `from` and `to` as a `window`.

    `week_end` is a date that ends a week, where the rows decide that rather than `weeks`.
    """

    window: Window = field(default_factory=Window)
    combine: str | None = None
    absent: str | None = None
    every: str | None = None
    weeks: str | None = None
    revisions: str = "keep"
    week_end: np.datetime64 | None = None

    @property
    def counts_cases(self) -> bool:
        return self.combine == "count"

    @property
    def fills_zeros(self) -> bool:
        """Whether a time without a row had no cases. In a line list, that goes without saying."""
        return self.absent == "zero" or (self.counts_cases and self.absent is None)


@dataclass(frozen=True)
class Series:
    """Values by name at `times`, which are numbers or `datetime64`.

    Attributes:
        values: NaN where one is missing. Of an interval, the least that it can be.
        rows: how messages name each time.
        upper: for each series that has intervals, the most that each can be. It is NaN where a
            value is exact, and infinite where there is no limit.
        beside: other columns that observations read, as in `Data`.
        publications: each date of publication, with the series as they then stood.
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    rows: np.ndarray
    upper: dict[str, np.ndarray] = field(default_factory=dict)
    beside: dict[str, np.ndarray] = field(default_factory=dict)
    publications: Sequence[tuple[object, "Series"]] = ()

    def only(self, kept: np.ndarray) -> "Series":
        """With the rows that are `kept`."""
        values, upper, beside = (
            {name: x[kept] for name, x in each.items()}
            for each in (self.values, self.upper, self.beside)
        )
        return Series(self.times[kept], values, self.rows[kept], upper, beside, self.publications)

    @property
    def dated(self) -> bool:
        return self.times.dtype.kind == "M"


def iso_dates(times: np.ndarray) -> list[str]:
    """`times` as text, with the time of day only if some need it."""
    whole_days = (times == times.astype("datetime64[D]")).all()
    return np.datetime_as_string(times, "D" if whole_days else "s").tolist()
