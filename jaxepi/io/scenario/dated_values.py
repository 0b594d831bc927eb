"""Dates where a scenario gives the value of a time: in parameters, bounds, sweeps and variants."""

import datetime

from .clock import Clock, moment
from .document import Raw, checked
from .keys.time import Time


def with_model_times(raw: Raw) -> Raw:
    """The `raw` tables, with each such date as model time. Any fault in them is left as it is."""

    def converted(given: object, key: str) -> object:
        if isinstance(given, list):
            return [converted(item, key) for item in given]
        # In a file's table, a date picks rows.
        if isinstance(given, dict) and "file" not in given:
            return {name: converted(item, f"{key}.{name}") for name, item in given.items()}
        if isinstance(given, datetime.date):
            clock = Clock.of(checked(Time, raw.get("time", {}), ("time",)))
            return float(clock.time(moment(given, key), key))
        return given

    def under(table: object, place: str, *keys: str) -> object:
        if isinstance(table, list):
            return [under(item, f"{place}.{index}", *keys) for index, item in enumerate(table)]
        if not isinstance(table, dict):
            return table
        return table | {
            key: converted(table[key], f"{place}.{key}") for key in keys if key in table
        }

    changed = {
        "parameters": converted(raw.get("parameters"), "parameters"),
        "fit": under(raw.get("fit"), "fit", "bounds"),
        "sweep": under(raw.get("sweep"), "sweep", "grid", "sample"),
        "intervention": under(raw.get("intervention"), "intervention", "set"),
        "control": under(raw.get("control"), "control", "vary"),
        "sensitivity": under(raw.get("sensitivity"), "sensitivity", "ranges"),
    }
    return {heading: changed.get(heading, table) for heading, table in raw.items()}
