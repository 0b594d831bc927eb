"""Reading a file's content as a scenario would, for the tests of this folder."""

import datetime
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxepi import Scenario
from jaxepi.io.files import Files
from jaxepi.io.tables.series.base import iso_dates

MONDAY = datetime.date(2031, 5, 5)
EVENTS = {"column": "cases", "mean": "total(onset)"}


class Found(NamedTuple):
    times: list
    series: dict
    upper: dict
    warnings: str

    @property
    def values(self):
        (only,) = self.series.values()
        return only


def day(offset):
    return MONDAY + datetime.timedelta(int(offset))


def daily(values, first=0):
    """A table from `first` days after a Monday. `None` is an absent row."""
    rows = (f"{day(first + at)},{value}\n" for at, value in enumerate(values) if value is not None)
    return "date,cases\n" + "".join(rows)


def _listed(columns):
    return {name: [None if np.isnan(x) else x for x in each] for name, each in columns.items()}


def found_in(scenario):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        series = scenario.series
    return Found(
        times=iso_dates(series.times) if series.dated else series.times.tolist(),
        series=_listed(series.values),
        upper=_listed(series.upper),
        warnings="\n".join(str(each.message) for each in caught),
    )


def scenario_of(content, *observe, tables=None, **keys):
    data = {"file": "f", "time": "date"} | {key.rstrip("_"): value for key, value in keys.items()}
    column = "count" if keys.get("combine") == "count" else "cases"
    observed = [{"column": column} | each for each in observe or [{}]]
    raw = {"format": 1, "data": data, "observe": observed} | (tables or {})
    content = content.encode() if isinstance(content, str) else content
    return Scenario("s.toml", raw, Files(Path(), {"f": content}))


def read(content, *observe, **keys):
    return found_in(scenario_of(content, *observe, **keys))
