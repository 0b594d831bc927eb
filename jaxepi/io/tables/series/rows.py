"""A series on its way from the rows of a file to a `Series`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxepi.io.tables.grids import plain
from jaxepi.io.tables.table import HeadedTable

ABSENT = "an absent row"
"""How messages name a row that the file does not have."""


@dataclass(frozen=True)
class Track:
    """The times and the values of one series, with the place of each in the file.

    Attributes:
        times: numbers or `datetime64`.
        bounds: for each time, the least and the most that the value can be. They are equal
            where it is exact, and NaN where it is missing.
        places: how messages name each time.
    """

    times: np.ndarray
    bounds: np.ndarray
    places: np.ndarray

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.bounds[:, 0])

    def take(self, chosen: np.ndarray) -> "Track":
        """With the times that are `chosen`, by a mask or by their indices."""
        return Track(self.times[chosen], self.bounds[chosen], self.places[chosen])

    def on(self, times: np.ndarray) -> "Track":
        """At other `times`, with an absent row wherever it has none. Its own must be in order."""
        shared = np.isin(times, self.times)
        sources = np.searchsorted(self.times, times[shared])
        bounds = np.full((len(times), 2), np.nan)
        bounds[shared] = self.bounds[sources]
        places = np.full(len(times), ABSENT, object)
        places[shared] = self.places[sources]
        return Track(times, bounds, places)


@dataclass(frozen=True)
class Rows:
    """The values of one series as the file has them: in any order, and perhaps several at a time.

    Attributes:
        table: what they were read from.
        origins: for each value, the index of its row in the `table`.
        describing: the positions of the columns that hold neither times nor observed values.
        column: the position of the column of values, if they all stand in one.
    """

    track: Track
    table: HeadedTable
    origins: np.ndarray
    describing: Sequence[int]
    column: int | None = None

    def take(self, chosen: np.ndarray) -> "Rows":
        """With the values that are `chosen`, by a mask or by their indices."""
        return replace(self, track=self.track.take(chosen), origins=self.origins[chosen])

    def at(self, times: np.ndarray) -> "Rows":
        """With each value moved to another time."""
        return replace(self, track=replace(self.track, times=times))

    def texts(self, position: int) -> np.ndarray:
        """For each value, what its row holds in the column at that `position`."""
        cells = [row[position] for _, row in self.table.rows]
        spelt = {cell: plain(cell) for cell in set(cells)}
        return np.array([spelt[cell] for cell in cells], object)[self.origins]


@dataclass(frozen=True)
class Reading:
    """What a reader found in a file.

    Attributes:
        rows: by the name of the series.
        span: the distinct times over which absent rows may count as zero.
        period: `"week"` or `"month"`, if the times are spelt as such.
    """

    rows: dict[str, Rows]
    span: np.ndarray
    period: str | None
