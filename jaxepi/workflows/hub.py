"""The labels by which a forecast hub knows a forecast: its targets, dates and horizons."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, note, unknown
from ..io.scenario import schema
from ..io.scenario.clock import moment
from ..io.scenario.scenario import Scenario

_FLUSIGHT_PREFIX = "wk inc flu"
_FLUSIGHT_HORIZONS = (-1, 3)
_WEEK = np.timedelta64(7, "D")
_A_SATURDAY = np.datetime64("1970-01-03")
_SLACK = 0.02
"""In rows. Times in a file are rounded."""


@dataclass(frozen=True)
class HubLabels:
    """For each time of a forecast its horizon, and for each column its target.

    Attributes:
        horizons: rows after the reference date, or NaN for a row that the hub does not take.
    """

    reference_date: str | float
    horizons: np.ndarray
    targets: list[str]
    location: str


def hub_labels(scenario: Scenario, table: schema.Forecast, times: np.ndarray) -> HubLabels:
    """By default, the reference date is that of the last row. FluSight's is a week later."""
    clock = scenario.clock
    last = float(scenario.data.times[-1])
    targets = _targets(table, list(scenario.data.series))
    flusight = any(target.startswith(_FLUSIGHT_PREFIX) for target in targets)
    saturdays = _are_saturdays(scenario, np.append(last, times))
    if flusight and not saturdays:
        note(
            "FluSight takes weeks that end on a Saturday, and these rows are not such weeks, so it "
            'would refuse the hub file. For daily rows set data.every = "week" and data.weeks = '
            '"mmwr"; for another hub, change forecast.target.'
        )
    flusight &= saturdays
    reference = times[0] if flusight else last
    if table.reference_date is not None:
        key = "forecast.reference_date"
        reference = float(clock.time(moment(table.reference_date, key), key))
    horizons = _horizons(scenario, reference, np.append(last, times), flusight)
    location = table.location or (_chosen_location(scenario) if flusight else "")
    if flusight and not location:
        note("The hub file has no location, which FluSight needs. Set forecast.location.")
    return HubLabels(clock.labels([reference])[0], horizons, targets, location)


def _targets(table: schema.Forecast, columns: list[str]) -> list[str]:
    if isinstance(table.target, str):
        if len(columns) > 1:
            raise InputError(
                f"forecast.target is one name, for {len(columns)} columns. Give one for each, as in"
                f' target = {{ "{columns[0]}" = "{table.target}" }}.'
            )
        return [table.target]
    named = table.target or {}
    for name in named:
        if name not in columns:
            raise unknown("column in forecast.target:", name, columns)
    return [named.get(column, column) for column in columns]


def _are_saturdays(scenario: Scenario, times: np.ndarray) -> bool:
    if scenario.clock.epoch is None:
        return False
    dates = scenario.clock.instants(times)
    return bool((np.diff(dates) == _WEEK).all() and not (dates[0] - _A_SATURDAY) % _WEEK)


def _horizons(scenario: Scenario, reference: float, rows: np.ndarray, flusight: bool) -> np.ndarray:
    """For all of `rows` but the first, which is the last of the data."""
    nearest = int(np.abs(rows - reference).argmin())
    offset = (reference - rows[nearest]) / np.median(np.diff(rows))
    label, first = scenario.clock.labels([reference, rows[1]])
    if abs(offset - round(offset)) > _SLACK:
        remedy = "a Saturday" if flusight else "the date of a row"
        raise InputError(
            f"forecast.reference_date is {label}, which is not a whole number of rows from the "
            f"forecast's first, at {first}. Give {remedy}."
        )
    horizons = np.arange(1.0, len(rows)) - nearest - round(offset)
    low, high = _FLUSIGHT_HORIZONS
    beyond = flusight & ((horizons < low) | (horizons > high))
    if beyond.all():
        raise InputError(
            f"forecast.reference_date is {label}, and FluSight takes the weeks from {low} to "
            f"{high} after it, but the forecast begins at {first}. Give the Saturday after the "
            "last row."
        )
    if beyond.any():
        note(
            f"FluSight takes the horizons {low} to {high}, so {beyond.sum()} of the forecast's "
            "weeks are left out of the hub file."
        )
    return np.where(beyond, np.nan, horizons)


def _chosen_location(scenario: Scenario) -> str:
    """FluSight's own file names its rows' place in a column `location`, by a two-digit code."""
    table = scenario.document.data
    chosen = table.where.get("location") if table else None
    return str(chosen).zfill(2) if isinstance(chosen, str | int) else ""
