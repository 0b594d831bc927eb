"""What all of a scenario's tables have in common, and the keys of those that name a file."""

import dataclasses
import datetime
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, model_serializer

from jaxepi.errors import InputError
from jaxepi.io.scenario.forms import TEXT, Choice, Form, OneOf
from jaxepi.io.tables.series.base import FileLayout
from jaxepi.io.tables.times.dates import DateStyle
from jaxepi.io.tables.times.window import Window

if TYPE_CHECKING:
    from jaxepi.io.scenario.clock import Clock

_DATE_STYLES = ("day-first", "month-first", "excel", "numbers")


class Table(BaseModel):
    """A TOML table. It refuses unknown keys, and converts no value to another type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class GrownTable(Table):
    """A table with `added_keys`, which a release lacked.

    A checkpoint knows a scenario by the text of its tables, so those keys stand in that text only
    where they are given.
    """

    added_keys: ClassVar[tuple[str, ...]] = ()

    def _is_shown(self, key: str | None) -> bool:
        return key not in self.added_keys or key in self.model_fields_set

    @model_serializer(mode="wrap")
    def _as_released(self, dump: SerializerFunctionWrapHandler) -> dict[str, object]:
        return {key: value for key, value in dump(self).items() if self._is_shown(key)}

    def __repr_args__(self) -> list[tuple[str | None, object]]:
        return [(key, value) for key, value in super().__repr_args__() if self._is_shown(key)]


class FileFormat(Table):
    """How to read a file of numbers."""

    sheet: Choice | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    def file_layout(self) -> FileLayout:
        """These keys, as the readers of tables take them."""
        return FileLayout(sheet=self.sheet, encoding=self.encoding, decimal=self.decimal)


class File(FileFormat):
    """A file of numbers."""

    file: str


def _are_date_parts(value: object) -> bool:
    return isinstance(value, list) and len(value) in (2, 3) and all(map(TEXT.test, value))


TimeColumns = Annotated[
    str | list[str],
    OneOf(
        "a column, or a list of columns: a year and a week, or a year, a month and perhaps a day",
        TEXT,
        Form(_are_date_parts, {"type": "array", "items": TEXT.schema}),
    ),
]


class SeriesFile(File):
    """A file of values over time."""

    time: TimeColumns | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    dates: str | None = None
    where: dict[str, object] = {}
    missing: list[object] = []

    def series_layout(self, clock: "Clock", window: Window | None = None) -> FileLayout:
        """How to read it for a run with this `clock`. Dates outside the `window` need not exist."""
        if self.dates is not None and "%" not in self.dates and self.dates not in _DATE_STYLES:
            raise InputError(
                f"dates is '{self.dates}'. Give {', '.join(_DATE_STYLES)}, or a format such as"
                " %d.%m.%Y."
            )
        window = window or Window()
        limits = (window.first, window.last)
        style = DateStyle(
            dates=self.dates,
            weeks=self.weeks,
            near=None if clock.epoch is None else clock.epoch.astype(datetime.datetime),
            numbered=bool(clock.start or clock.end) or any(isinstance(x, float) for x in limits),
            window=window,
        )
        return dataclasses.replace(
            self.file_layout(), time=self.time, style=style, missing=self.missing, where=self.where
        )
