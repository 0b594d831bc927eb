"""The keys of `[[observe]]` that say which values of the file are meant."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ....errors import note
from ...tables.grids import folded
from ...tables.series import Series
from ..forms import Choice, Formula
from .base import Table

Distribution = Literal[
    "poisson",
    "negative-binomial",
    "binomial",
    "beta-binomial",
    "normal",
    "rounded-normal",
    "log-normal",
]

_LEAST_RISES = 10
"""New counts often rise a few times in a row, but seldom this often with no fall."""


class Column(Table):
    """One observed series, as far as reading it needs to know."""

    column: str
    mean: Formula | None = None
    distribution: Distribution | None = None
    group: Choice | None = None
    gaps: Literal["missing", "accumulate"] | None = None


def series_names(tables: Sequence[Column]) -> list[str]:
    """What the series of each table is called in the data and in results."""
    return [table.column for table in tables]


def note_running_totals(tables: Sequence[Column], series: Series) -> None:
    """Point out a column of the `series` that looks cumulative, but is observed as new events."""
    for table in tables:
        values = series.values[table.column]
        changes = np.diff(values[~np.isnan(values)])
        rising = (changes >= 0).all() and np.count_nonzero(changes) >= _LEAST_RISES
        if rising and re.search(r"\btotal\s*\(", str(table.mean)):
            note(
                f"Column '{table.column}' never falls, yet is observed as new events. If it is a "
                "running total, list it under data.cumulative."
            )


def note_summed_groups(tables: Sequence[Column], groups: Sequence[str]) -> None:
    """Point out a column that is named after one of the `groups`, but is observed over all."""
    for index, table in enumerate(tables if len(groups) > 1 else ()):
        if table.group is None and folded(table.column) in map(folded, groups):
            note(
                f"Column '{table.column}' is named after a group, but is compared with the sum "
                f"over all groups. For that group alone, set observe.{index}.group."
            )
