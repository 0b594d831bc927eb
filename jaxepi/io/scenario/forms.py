"""The forms that a scenario's values can take, each with its check and its JSON Schema."""

import datetime
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field, GetCoreSchemaHandler, GetJsonSchemaHandler, WithJsonSchema
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, core_schema

_Table = type[BaseModel]
_LARGEST = 1e300
"""TOML has inf, nan and integers of any length. None of them is below this."""


class Form(NamedTuple):
    """One way of writing a value: the `test` that the value passes, and its JSON Schema."""

    test: Callable[[object], bool]
    schema: dict[str, object]


def any_of(*forms: Form) -> Form:
    """The form of a value that has one of these `forms`."""
    return Form(
        test=lambda value: any(form.test(value) for form in forms),
        schema={"anyOf": [form.schema for form in forms]},
    )


def list_of(item: Form) -> Form:
    """The form of a list that is not empty. Any lists within it must have one length."""

    def test(value: object) -> bool:
        if not isinstance(value, list) or not value:
            return False
        lengths = {len(row) for row in value if isinstance(row, list)}
        return len(lengths) <= 1 and all(map(item.test, value))

    return Form(test, {"type": "array", "items": item.schema, "minItems": 1})


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _LARGEST


NUMBER = Form(_is_number, {"type": "number"})
INTEGER = Form(lambda value: type(value) is int, {"type": "integer"})
TEXT = Form(lambda value: isinstance(value, str), {"type": "string"})
TEXT_OR_DATE = Form(lambda value: isinstance(value, str | datetime.date), TEXT.schema)
VECTOR = list_of(NUMBER)
MATRIX = list_of(VECTOR)
DATE = Form(lambda _: False, {"type": "string", "format": "date", "pattern": r"^\d{4}-\d\d-\d\d"})
"""A TOML date as the value of a time. It has become a number before the tables are checked."""
DATES = list_of(any_of(NUMBER, DATE))


class OneOf:
    """Marks a value of one of several forms, with one plain message where it has none of them.

    Pydantic's own unions report a failure for each form, in words that are not the user's.

    Args:
        wanted: the forms in words, to follow "Give".
        table: a table that is allowed too, or several. It is checked by the code that reads it.
    """

    def __init__(self, wanted: str, *forms: Form, table: _Table | tuple[_Table, ...] = ()) -> None:
        self._wanted = wanted
        self._forms = forms
        self._tables = table if isinstance(table, tuple) else (table,)

    def _check(self, value: object) -> object:
        if (self._tables and isinstance(value, dict)) or any_of(*self._forms).test(value):
            return value
        raise ValueError(f"is {value!r:.60}. Give {self._wanted}")

    def __get_pydantic_core_schema__(self, _: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self._check, core_schema.any_schema())

    def __get_pydantic_json_schema__(
        self, _: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        tables = [table.model_json_schema() for table in self._tables]
        return {"anyOf": [*(form.schema for form in self._forms), *tables]}


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(gt=0)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]
Bounds = Annotated[Range, WithJsonSchema({**DATES.schema, "minItems": 2, "maxItems": 2})]
Level = Annotated[float, Field(ge=0, le=1)]
Negative = Literal["carry", "clip", "keep"]
Formula = Annotated[float | str, OneOf("an expression or a number", TEXT, NUMBER)]
Setting = Annotated[
    float | str | list[float],
    OneOf("a number, a list with one per group, or a parameter's name", NUMBER, VECTOR, TEXT),
]
Numbers = Annotated[
    float | list[float] | list[list[float]],
    OneOf("a number, a list, or a matrix with rows of equal length", NUMBER, VECTOR, MATRIX),
]
Listing = Annotated[
    float | str | list[float | str | list[float | str]],
    OneOf(
        "a parameter's name, a list of numbers and names, or such rows of equal length",
        NUMBER,
        TEXT,
        list_of(any_of(NUMBER, TEXT, list_of(any_of(NUMBER, TEXT)))),
    ),
]
Moment = Annotated[
    float | str | datetime.date,
    OneOf("a number, or a date such as 2020-03-01", NUMBER, TEXT_OR_DATE),
]
Moments = Annotated[
    Moment | list[Moment],
    OneOf(
        "a number, a date such as 2020-03-01, a parameter's name, or a list of those",
        NUMBER,
        TEXT_OR_DATE,
        list_of(any_of(NUMBER, TEXT_OR_DATE)),
    ),
]
Choice = Annotated[str | int, OneOf("a name or a whole number", TEXT, INTEGER)]
NAMES = Form(
    lambda value: isinstance(value, list) and all(map(TEXT.test, value)),
    {"type": "array", "items": TEXT.schema},
)
Names = Annotated[str | list[str], OneOf("a name, or a list of names", TEXT, NAMES)]
ByGroup = Annotated[
    bool | str | list[str],
    OneOf(
        "true, false, an axis or a list of axes",
        Form(lambda value: isinstance(value, bool), {"type": "boolean"}),
        TEXT,
        NAMES,
    ),
]


def table_of(item: Form) -> Form:
    """The form of a table that is not empty, whatever its keys."""
    return Form(
        lambda value: (
            isinstance(value, dict) and bool(value) and all(map(item.test, value.values()))
        ),
        {"type": "object", "additionalProperties": item.schema},
    )


Group = Annotated[
    str | int | dict[str, str | int],
    OneOf(
        'a name, a whole number, or labels by axis such as { age = "65+" }',
        TEXT,
        INTEGER,
        table_of(any_of(TEXT, INTEGER)),
    ),
]
