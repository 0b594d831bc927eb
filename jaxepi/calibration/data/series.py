"""Observed series, as the likelihoods take them."""

import copy
import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.errors import InputError, unknown
from jaxepi.presenting import Drawn

from .calendars import DAY, Calendar
from .periods import continued, preceding

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Start = float | str | datetime.date | np.datetime64
"""A time, or a date in any form that pandas reads."""

UNITS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
"""Units of time for dates, in days."""
_ROUNDING = 1e-9
"""A time that is this close to the start, relatively, is taken to be the start."""


@dataclass(frozen=True, init=False, repr=False)
class Data(Drawn):
    """Observations at increasing times, with NaN where a value is missing.

    Attributes:
        times: one for each row. The rows are sorted by them.
        series: column → one value per time.
        start: the time of the initial state.
        rows: how each row is named in messages.
        upper: for a column with censored values, the most that each can be. `series` then holds
            the least, so that a count below 5 is 0 there and 4 here. It is NaN for exact values.
        calendar: the dates that the times stand for, if they do. `from_table` sets it.
        due: column → the rows that have a value, or had one that is held out, or will have one.
        own_times: whether each column has rows of its own, which `due` then marks, as `joined`
            makes them.
        ages: column → for each row, how many newer ones there are. It is -1 for a row to come.
        beside: the columns that an observation can read at its row. They are never held out.
        publications: the time of each publication → the data as they then stood. `from_table` and
            a scenario's `as_of` set them.

    Example:
        ```python
        jaxepi.Data([7, 14, 21], {"cases": [3, np.nan, 12]})
        ```
    """

    times: np.ndarray
    series: dict[str, np.ndarray]
    start: float
    rows: tuple[str, ...]
    upper: dict[str, np.ndarray]
    calendar: Calendar | None
    due: dict[str, np.ndarray]
    own_times: bool | None
    ages: dict[str, np.ndarray]
    beside: dict[str, np.ndarray]
    publications: dict[float, "Data"]

    def __init__(
        self,
        times: ArrayLike,
        series: Mapping[str, ArrayLike],
        start: float = 0.0,
        rows: Sequence[str] | None = None,
        *,
        upper: Mapping[str, ArrayLike] | None = None,
        calendar: Calendar | None = None,
        beside: Mapping[str, ArrayLike] | None = None,
        publications: Mapping[float, "Data"] | None = None,
    ) -> None:
        times = _numbers("the times of the data", times)
        columns = {name: _numbers(f"column '{name}'", column) for name, column in series.items()}
        labels = list(rows or (f"the row at time {time:g}" for time in times.ravel()))
        others = {name: _numbers(f"column '{name}'", x) for name, x in (beside or {}).items()}
        _check_shapes(times, columns | others)
        limits = _upper_limits(upper or {}, columns, times, labels)
        order = np.argsort(times, kind="stable")
        # The class is frozen, so its fields cannot be assigned.
        vars(self).update(
            times=times[order],
            series={name: column[order] for name, column in columns.items()},
            start=float(start),
            rows=tuple(labels[index] for index in order),
            upper={name: column[order] for name, column in limits.items()},
            calendar=calendar,
            due={name: ~np.isnan(column[order]) for name, column in columns.items()},
            own_times=None,
            ages=dict.fromkeys(columns, np.arange(len(times))[::-1]),
            beside={name: column[order] for name, column in (columns | others).items()},
            publications=dict(sorted((publications or {}).items())),
        )
        self._check_times()

    def _check_times(self) -> None:
        repeats = np.flatnonzero(np.diff(self.times) == 0) + 1
        if len(repeats):
            row = self.rows[repeats[0]]
            raise InputError(f"{row} repeats the time of an earlier row. Keep one.")
        if self.times[0] < self.start - _ROUNDING * max(1, abs(self.start)):
            raise InputError(
                f"{self.rows[0]} is before the start. Start earlier, or leave that row out."
            )

    @classmethod
    def from_table(
        cls,
        table: "pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray",
        time: str | None = None,
        start: Start = 0.0,
        unit: str = "day",
        *,
        upper: Mapping[str, str] | None = None,
        as_of: str | None = None,
    ) -> "Data":
        """The numeric columns of a table.

        Args:
            table: a pandas frame or series, or an xarray data set or array.
            time: the column of times. By default, the index.
            start: the time of the initial state. If the times are dates, it must be one too.
            unit: in which dates are counted from `start`: `"hour"`, `"day"`, `"week"`, `"month"`
                or `"year"`.
            upper: a column of censored values → the column with the most that each can be.
            as_of: the column with the time at which each row was published. The data are then the
                newest of each time, and a backtest takes what was known at each origin.
        """
        import pandas as pd

        frame = _as_frame(table)
        for name in (time, as_of):
            if name is not None and name not in frame:
                raise InputError(f"the table has no column '{name}'. It has {list(frame.columns)}.")
        if as_of is not None:
            stood = {
                published: cls.from_table(rows, time, start, unit, upper=upper)
                for published, rows in _by_publication(frame, time, as_of, start, unit)
            }
            return stood[max(stood)]._with(publications=stood)
        index = frame.index if time is None else pd.Index(frame[time])
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp(how="end").normalize()
        rows = [f"the row at {label}" for label in index]
        numeric = frame.drop(columns=[time] if time else []).select_dtypes("number")
        series = {str(name): numeric[name].to_numpy(float, na_value=np.nan) for name in numeric}
        for name in (upper or {}).values():
            if name not in series:
                raise unknown("column of upper limits", name, series)
        limits = {name: series.pop(other) for name, other in (upper or {}).items()}
        if not pd.api.types.is_numeric_dtype(index):
            times = _elapsed(index, start, unit)
            epoch = pd.Timestamp(start).tz_localize(None).to_datetime64()
            calendar = Calendar(epoch.astype("datetime64[s]"), DAY * UNITS[unit])
            return cls(times, series, 0.0, rows, upper=limits, calendar=calendar)
        if isinstance(start, str | datetime.date | np.datetime64):
            raise InputError(f"start is {start!r}, but the times are numbers. Give it as a number.")
        return cls(index, series, start, rows, upper=limits)

    @classmethod
    def joined(cls, *parts: "Data", accumulating: Sequence[str] = ()) -> "Data":
        """Several sets of series as one, in which each keeps its own times.

        A total then covers the time since the previous row of its own set.

        Args:
            parts: data with the same start, and no column in common.
            accumulating: the columns whose totals cover the time since their previous value.
        """
        names = [name for part in parts for name in part.series]
        if len(set(names)) < len(names) or len({part.start for part in parts}) != 1:
            raise InputError("data can be joined if they have one start, and no column in common.")
        labels = {
            t: row for part in parts[::-1] for t, row in zip(part.times, part.rows, strict=True)
        }
        first = min(labels)
        for part in parts:
            # A later set's first period must begin at a row too.
            begin = preceding(part.times, part.calendar) if len(part.times) > 1 else None
            if begin is not None and begin > first:
                labels.setdefault(begin, f"the start of the period of {part.rows[0]}")
        every = np.sort(list(labels))
        slack = _ROUNDING * max(1, np.abs(every).max())
        times = every[np.diff(every, prepend=-np.inf) > slack]

        def everywhere(part: Data, values: np.ndarray, blank: object) -> np.ndarray:
            spread = np.full(len(times), blank)
            spread[np.searchsorted(times, part.times - slack)] = values
            return spread

        series = {name: everywhere(x, v, np.nan) for x in parts for name, v in x.series.items()}
        upper = {name: everywhere(x, v, np.nan) for x in parts for name, v in x.upper.items()}
        rows = [labels[time] for time in times]
        whole = cls(times, series, parts[0].start, rows, upper=upper, calendar=parts[0].calendar)
        due = {
            name: everywhere(part, marks if name in accumulating else np.ones_like(marks), False)
            for part in parts
            for name, marks in part.due.items()
        }
        ages = {name: everywhere(x, v, -1) for x in parts for name, v in x.ages.items()}
        beside = {name: everywhere(x, v, np.nan) for x in parts for name, v in x.beside.items()}
        publications = {
            published: cls.joined(
                *(x._as_it_stood(published) for x in parts), accumulating=accumulating
            )
            for published in sorted({time for part in parts for time in part.publications})
            if all(min(x.publications, default=x.times[0]) <= published for x in parts)
        }
        return whole._with(
            due=due, own_times=True, ages=ages, beside=beside, publications=publications
        )

    def _as_it_stood(self, published: float) -> "Data":
        """The last publication by that time or, without any, the rows up to it."""
        if self.publications:
            return self.publications[max(time for time in self.publications if time <= published)]
        known = self.times <= published
        series, upper = (
            {k: x[known] for k, x in each.items()} for each in (self.series, self.upper)
        )
        return Data(self.times[known], series, self.start, upper=upper, calendar=self.calendar)

    def as_published(self, published: float) -> "Data":
        """These rows, with the values that were known at the time `published`, and no others."""
        earlier = {time: each for time, each in self.publications.items() if time <= published}
        if not earlier:
            return self.until(-np.inf if self.publications else published)
        then = earlier[max(earlier)]
        slack = _ROUNDING * max(1, np.abs(self.times).max())
        places = np.searchsorted(then.times, self.times - slack).clip(max=len(then.times) - 1)
        shared = np.abs(then.times[places] - self.times) <= slack

        def values(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.where(shared, x[places], np.nan) for name, x in columns.items()}

        return self._with(
            series=values(then.series),
            upper=values(then.upper),
            ages={name: np.where(shared, x[places], -1) for name, x in then.ages.items()},
            publications=earlier,
        )

    def upper_limits(self, column: str) -> np.ndarray:
        """The upper limits of `column`, with NaN for each value that is not censored."""
        return self.upper.get(column, np.full(len(self.times), np.nan))

    def until(self, time: float) -> "Data":
        """These rows, with every value after `time` missing."""

        def hidden(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.where(self.times <= time, x, np.nan) for name, x in columns.items()}

        return self._with(series=hidden(self.series), upper=hidden(self.upper))

    def extended(self, times: np.ndarray) -> "Data":
        """These rows, and empty ones at later `times`."""

        def longer(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.append(x, np.full(len(times), np.nan)) for name, x in columns.items()}

        return self._with(
            times=np.append(self.times, times),
            series=longer(self.series),
            upper=longer(self.upper),
            beside=longer(self.beside),
            ages={name: np.append(x, np.full(len(times), -1)) for name, x in self.ages.items()},
            rows=(*self.rows, *(f"time {time:g}" for time in times)),
            due={
                name: np.append(due, continued(self.times[due], times, self.calendar))
                for name, due in self.due.items()
            },
        )

    def _with(self, **fields: object) -> "Data":
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed


def as_data(data: "Data | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray") -> Data:
    return data if isinstance(data, Data) else Data.from_table(data)


def _numbers(what: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from error


def _check_shapes(times: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError("the data need at least one row, and a finite time in each.")
    for name, column in columns.items():
        if column.shape != times.shape:
            raise InputError(
                f"column '{name}' has shape {column.shape}, for {len(times)} times. Give one "
                "value per time, with NaN where it is missing."
            )


def _upper_limits(
    upper: Mapping[str, ArrayLike],
    columns: Mapping[str, np.ndarray],
    times: np.ndarray,
    rows: Sequence[str],
) -> dict[str, np.ndarray]:
    """The limits of the columns that have a censored value, with NaN where a value is exact."""
    limits = {name: _numbers(f"the upper limits of '{name}'", x) for name, x in upper.items()}
    _check_shapes(times, limits)
    for name, most in limits.items():
        if name not in columns:
            raise unknown("column with upper limits", name, columns)
        if (wrong := ~np.isnan(most) & ~(most >= columns[name])).any():
            at = int(wrong.argmax())
            raise InputError(
                f"{rows[at]}, column '{name}': the value {columns[name][at]:g} is not at or below"
                f" its upper limit, {most[at]:g}. Give the least that it can be as the value."
            )
    wider = {name: np.where(x > columns[name], x, np.nan) for name, x in limits.items()}
    return {name: x for name, x in wider.items() if not np.isnan(x).all()}


def _as_frame(table: object) -> "pd.DataFrame":
    import pandas as pd

    # An xarray object is known by its method, which spares importing xarray.
    if to_pandas := getattr(table, "to_pandas", None):
        table = to_pandas()
    if isinstance(table, pd.Series):
        return table.to_frame(table.name or "value")
    if not isinstance(table, pd.DataFrame):
        raise InputError("data must be a jaxepi.Data, or a pandas or xarray object over time.")
    return table


def _by_publication(
    frame: "pd.DataFrame", time: str | None, as_of: str, start: Start, unit: str
) -> Iterator[tuple[float, "pd.DataFrame"]]:
    """The time of each publication, and the newest row of each time by then."""
    import pandas as pd

    if np.any(frame[as_of].isna()):
        raise InputError(f"a row has no time of publication in column '{as_of}'. Give it one.")
    frame = frame.sort_values(as_of, kind="stable")
    stamps = pd.Index(frame[as_of])
    is_numeric = pd.api.types.is_numeric_dtype(stamps)
    published = np.asarray(stamps, float) if is_numeric else _elapsed(stamps, start, unit)
    times = frame.index if time is None else pd.Index(frame[time])
    if (twice := pd.MultiIndex.from_arrays([times, stamps]).duplicated()).any():
        raise InputError(f"one publication has two rows at {times[twice][0]}. Keep one.")
    for each in np.unique(published):
        known = np.flatnonzero(published <= each)
        newest = known[~times[known].duplicated(keep="last")]
        yield float(each), frame.iloc[newest].drop(columns=as_of)


def _elapsed(dates: "pd.Index", start: Start, unit: str) -> np.ndarray:
    """The time from `start` to each date, in `unit`."""
    import pandas as pd

    if dates.inferred_type not in ("datetime64", "datetime", "date"):
        raise InputError("the times are text. Convert them with pandas.to_datetime first.")
    if isinstance(start, int | float) or unit not in UNITS:
        raise InputError(
            "the times are dates. Pass Data.from_table(table, start=the date of the "
            f"initial state, unit=one of {', '.join(UNITS)})."
        )
    elapsed = pd.DatetimeIndex(dates) - pd.Timestamp(start)
    return np.asarray(elapsed / pd.Timedelta(days=UNITS[unit]))
