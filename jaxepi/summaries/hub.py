"""The labels by which a forecast hub knows a forecast: its targets, dates and horizons."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError, note, unknown
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.clock import Clock, moment
from jaxepi.numerics.quantile_levels import HUB_LEVELS

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

PLAIN_FILE = "forecast-hubverse.csv"
"""The quantiles in the hubs' layout, which need no `tasks.json`."""
_CDC_HUBS = {"wk inc flu": "FluSight", "wk inc covid": "COVIDHub", "wk inc rsv": "RSVHub"}
"""The US CDC's hubs share FluSight's rules. Each is known by how its targets begin."""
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


def hub_labels(
    data: Data,
    times: np.ndarray,
    table: schema.Forecast,
    chosen: object = None,
    newest: float | None = None,
) -> HubLabels:
    """The labels of a forecast of `data` at `times`, as its `table` asks for them.

    By default, the reference date is that of the last row. FluSight's is a week later.

    Args:
        chosen: the `location` by which the rows were picked from their file, if any.
        newest: the time of the last row in any unit of a panel.
    """
    clock = Clock.of_data(data)
    last = float(data.times[-1])
    targets = _targets(table, list(data.series))
    hub = next(filter(None, map(cdc_hub, targets)), None)
    if hub and not _are_saturdays(clock, np.append(last, times)):
        note(
            f"{hub} takes weeks that end on a Saturday, and these rows are not such weeks, so it "
            'would refuse the hub file. For daily rows set data.every = "week" and data.weeks = '
            '"mmwr"; for another hub, change forecast.target.'
        )
        hub = None
    newest = last if newest is None else newest
    if newest >= times[-1]:
        raise InputError(
            f"the forecast of '{table.location}' ends before the other locations' data do. Forecast"
            " all of them up to one date."
        )
    reference = float(
        times[np.searchsorted(times, newest + _SLACK * (times[0] - last))] if hub else newest
    )
    if table.reference_date is not None:
        key = "forecast.reference_date"
        reference = float(clock.time(moment(table.reference_date, key), key))
    # A hub's own rules say which horizons it takes.
    horizons = _horizons(clock, reference, np.append(last, times), None if table.hub else hub)
    # FluSight's own file names its rows' place by a code of two digits.
    location = table.location or (
        str(chosen) if (hub or table.hub) and isinstance(chosen, str | int) else ""
    )
    restorable = hub and location.isdecimal() and (table.hub is None or isinstance(chosen, int))
    location = location.zfill(2) if restorable else location
    if hub and not location and table.hub is None:
        note(f"The hub file has no location, which {hub} needs. Set forecast.location.")
    return HubLabels(clock.labels([reference])[0], horizons, targets, location)


def cdc_hub(target: str) -> str | None:
    """The name of the CDC's hub that takes this `target`, if one does."""
    return next((hub for prefix, hub in _CDC_HUBS.items() if target.startswith(prefix)), None)


def as_taken(target: str, values: np.ndarray) -> np.ndarray:
    """Quantiles within what the `target` can be: whole admissions, or a proportion."""
    if cdc_hub(target) is None:
        return values
    return values.clip(0, 1) if " prop " in target else values.clip(0).round()


def hubverse(table: "xr.Dataset", labels: "xr.Dataset | None" = None) -> "pd.DataFrame":
    """A forecast as the model output that forecast hubs take, at their 23 levels.

    Without `labels`, the targets are the columns, and the horizons count from the last row.
    """
    import pandas as pd

    horizons = np.arange(1, table.sizes["time"] + 1) if labels is None else labels["horizon"]
    targets = table["column"] if labels is None else labels["target"]
    ahead = (
        table["quantiles"]
        .sel(level=list(HUB_LEVELS))
        .assign_coords(
            horizon=("time", np.asarray(horizons)), target=("column", np.asarray(targets))
        )
    )
    rows = ahead.to_dataframe(dim_order=["column", "time", "level"]).reset_index()
    rows = rows.dropna(subset=["horizon", "quantiles"])
    values = rows["quantiles"].copy()
    for target in rows["target"].unique():
        own = rows["target"] == target
        values[own] = as_taken(target, np.asarray(values[own]))
    whole = bool(np.all((values % 1 == 0) & (values.abs() < 2**53)))
    return pd.DataFrame(
        {
            "reference_date": table.attrs.get("reference_date", table.attrs["origin"]),
            "target": rows["target"],
            "horizon": rows["horizon"].astype(int),
            "target_end_date": rows["date"].dt.strftime("%Y-%m-%d")
            if "date" in rows
            else rows["time"],
            **({"location": table.attrs["location"]} if table.attrs["location"] else {}),
            "output_type": "quantile",
            "output_type_id": rows["level"],
            "value": values.astype(int) if whole else values,
        }
    )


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


def _are_saturdays(clock: Clock, times: np.ndarray) -> bool:
    if clock.epoch is None:
        return False
    dates = clock.instants(times)
    return bool((np.diff(dates) == _WEEK).all() and not (dates[0] - _A_SATURDAY) % _WEEK)


def _horizons(clock: Clock, reference: float, rows: np.ndarray, hub: str | None) -> np.ndarray:
    """The horizon of each of `rows` but the first, which is the data's last."""
    nearest = int(np.abs(rows - reference).argmin())
    offset = (reference - rows[nearest]) / np.median(np.diff(rows))
    label, first = clock.labels([reference, rows[1]])
    if abs(offset - round(offset)) > _SLACK:
        remedy = "a Saturday" if hub else "the date of a row"
        raise InputError(
            f"forecast.reference_date is {label}, which is not a whole number of rows from the "
            f"forecast's first, at {first}. Give {remedy}."
        )
    horizons = np.arange(1.0, len(rows)) - nearest - round(offset)
    low, high = _FLUSIGHT_HORIZONS
    beyond = bool(hub) & ((horizons < low) | (horizons > high))
    if beyond.all():
        raise InputError(
            f"forecast.reference_date is {label}, and {hub} takes the weeks from {low} to "
            f"{high} after it, but the forecast begins at {first}. Give the Saturday after the "
            "last row."
        )
    if beyond.any():
        note(
            f"{hub} takes the horizons {low} to {high}, so {beyond.sum()} of the forecast's "
            "weeks are left out of the hub file."
        )
    return np.where(beyond, np.nan, horizons)
