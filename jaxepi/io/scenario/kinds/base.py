"""What all of a scenario's tables have in common, and the keys of those that name a file."""

import datetime
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from ....errors import InputError
from ...tables.dates import DateStyle
from ...tables.series import FileLayout
from ..forms import TEXT, Choice, OneOf

_DATE_STYLES = ("day-first", "month-first", "excel", "numbers")


class Table(BaseModel):
    """A TOML table. It refuses unknown keys, and converts no value to another type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class FileFormat(Table):
    """How to read a file of numbers."""

    sheet: Choice | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    def file_layout(self) -> FileLayout:
        """The same, as the readers of tables take it."""
        return FileLayout(sheet=self.sheet, encoding=self.encoding, decimal=self.decimal)


class File(FileFormat):
    """A file of numbers."""

    file: str


def _names_time_columns(value: object) -> bool:
    if isinstance(value, list):
        return [type(item) for item in value] == [str, str]
    return isinstance(value, str)


TimeColumns = Annotated[
    str | list[str],
    OneOf(
        "a column, or a year and a week column",
        _names_time_columns,
        TEXT,
        {"type": "array", "items": TEXT},
    ),
]


class SeriesFile(File):
    """A file of values over time."""

    time: TimeColumns | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    dates: str | None = None
    where: dict[str, object] = {}
    missing: list[object] = []

    def series_layout(self, epoch: np.datetime64 | None) -> FileLayout:
        """How to read it. The `epoch` sets the century of two-digit years."""
        if self.dates is not None and "%" not in self.dates and self.dates not in _DATE_STYLES:
            raise InputError(
                f"dates is '{self.dates}'. Give {', '.join(_DATE_STYLES)}, or a format such as"
                " %d.%m.%Y."
            )
        near = None if epoch is None else epoch.astype(datetime.datetime)
        return FileLayout(
            time=self.time,
            style=DateStyle(dates=self.dates, weeks=self.weeks, near=near),
            sheet=self.sheet,
            encoding=self.encoding,
            decimal=self.decimal,
            missing=self.missing,
            where=self.where,
        )
