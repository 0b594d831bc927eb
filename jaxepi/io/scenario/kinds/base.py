"""What all of a scenario's tables have in common."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from ..forms import TEXT, Choice, either


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class File(Table):
    file: str
    sheet: Choice = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


class Timed(File):
    time: either(
        "a column, or a year and a week column",
        lambda v: (
            isinstance(v, str) or (isinstance(v, list) and [type(x) for x in v] == [str, str])
        ),
        TEXT,
        {"type": "array", "items": TEXT},
    ) = None
    weeks: Literal["iso", "mmwr"] | None = None
    dates: str | None = None
    where: dict[str, Any] = {}
    missing: list[Any] = []
