"""The forms that a scenario's values can take, each with its check and its JSON Schema."""

import datetime
from collections.abc import Callable, Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, Field, GetCoreSchemaHandler, GetJsonSchemaHandler, WithJsonSchema
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, core_schema

JsonSchema = Mapping[str, object]

NUMBER: JsonSchema = {"type": "number"}
TEXT: JsonSchema = {"type": "string"}


def list_of(*forms: JsonSchema) -> JsonSchema:
    """The JSON Schema of a list that is not empty, whose items have any of these forms."""
    items = forms[0] if len(forms) == 1 else {"anyOf": list(forms)}
    return {"type": "array", "items": items, "minItems": 1}


VECTOR = list_of(NUMBER)
MATRIX = list_of(VECTOR)
DATE: JsonSchema = {"type": "string", "format": "date", "pattern": r"^\d{4}-\d\d-\d\d"}
"""The value of a time may be a TOML date, which is model time before the tables are checked."""
DATES = list_of(NUMBER, DATE)

_LARGEST = 1e300
"""TOML has inf, nan and integers of any length. None of them is below this."""


def is_numeric(value: object, rank: int) -> bool:
    """Whether `value` is a finite number, or a full array of them with at most `rank` axes."""
    if isinstance(value, list):
        lengths = {len(item) if isinstance(item, list) else None for item in value}
        return rank > 0 and len(lengths) == 1 and all(is_numeric(item, rank - 1) for item in value)
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _LARGEST


class OneOf:
    """Marks a value of one of several forms, with one plain message where it has none of them.

    Pydantic's own unions report a failure for each form, in words that are not the user's.

    Args:
        wanted: the forms in words, to follow "Give".
        test: whether a value has one of the forms.
        forms: the JSON Schema of each form.
        table: a table that is allowed too. It is checked by the code that reads it.
    """

    def __init__(
        self,
        wanted: str,
        test: Callable[[object], bool],
        *forms: JsonSchema,
        table: type[BaseModel] | None = None,
    ) -> None:
        self._wanted = wanted
        self._test = test
        self._forms = forms
        self._table = table

    def _check(self, value: object) -> object:
        if (self._table and isinstance(value, dict)) or self._test(value):
            return value
        raise ValueError(f"is {value!r:.60}. Give {self._wanted}")

    def __get_pydantic_core_schema__(self, _: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self._check, core_schema.any_schema())

    def __get_pydantic_json_schema__(
        self, _: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        tables = [self._table.model_json_schema()] if self._table else []
        return {"anyOf": [*self._forms, *tables]}


def _is_formula(value: object) -> bool:
    return isinstance(value, str) or is_numeric(value, 0)


def _is_setting(value: object) -> bool:
    return isinstance(value, str) or is_numeric(value, 1)


def _is_moment(value: object) -> bool:
    return isinstance(value, datetime.date) or _is_formula(value)


def _is_moments(value: object) -> bool:
    items = value if isinstance(value, list) else [value]
    return bool(items) and all(map(_is_moment, items))


def _is_listing(value: object) -> bool:
    if not isinstance(value, list):
        return _is_formula(value)
    rows = [item if isinstance(item, list) else [item] for item in value]
    lengths = {len(item) for item in value if isinstance(item, list)}
    filled = bool(rows) and all(rows)
    return filled and len(lengths) <= 1 and all(_is_formula(cell) for row in rows for cell in row)


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(gt=0)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]
Bounds = Annotated[Range, WithJsonSchema({**DATES, "minItems": 2, "maxItems": 2})]
Level = Annotated[float, Field(ge=0, le=1)]
Negative = Literal["carry", "clip", "keep"]
Formula = Annotated[float | str, OneOf("an expression or a number", _is_formula, TEXT, NUMBER)]
Setting = Annotated[
    float | str | list[float],
    OneOf(
        "a number, a list with one per group, or a parameter's name",
        _is_setting,
        NUMBER,
        VECTOR,
        TEXT,
    ),
]
Numbers = Annotated[
    float | list[float] | list[list[float]],
    OneOf(
        "a number, a list, or a matrix with rows of equal length",
        lambda value: is_numeric(value, 2),
        NUMBER,
        VECTOR,
        MATRIX,
    ),
]
Listing = Annotated[
    float | str | list[float | str | list[float | str]],
    OneOf(
        "a parameter's name, a list of numbers and names, or such rows of equal length",
        _is_listing,
        NUMBER,
        TEXT,
        list_of(NUMBER, TEXT, list_of(NUMBER, TEXT)),
    ),
]
Moment = Annotated[
    float | str | datetime.date,
    OneOf("a number, or a date such as 2020-03-01", _is_moment, NUMBER, TEXT),
]
Moments = Annotated[
    Moment | list[Moment],
    OneOf(
        "a number, a date such as 2020-03-01, a parameter's name, or a list of those",
        _is_moments,
        NUMBER,
        TEXT,
        list_of(NUMBER, TEXT),
    ),
]
Choice = Annotated[
    str | int,
    OneOf(
        "a name or a whole number",
        lambda value: type(value) in (str, int),
        TEXT,
        {"type": "integer"},
    ),
]
