"""The keys of `[control]` and `[sensitivity]`."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from jaxepi.io.scenario.forms import (
    DATE,
    DATES,
    MATRIX,
    NUMBER,
    TEXT,
    Count,
    Form,
    Names,
    Numbers,
    OneOf,
    Seed,
    any_of,
)

from .base import Table


def _with_dotted_keys(table: object) -> object:
    """TOML reads `curve.closure.values = …` as tables within tables, unless the name is quoted."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for name, value in table.items():
        inner = _with_dotted_keys(value)
        is_table = isinstance(inner, dict)
        flat |= {f"{name}.{key}": x for key, x in inner.items()} if is_table else {name: value}
    return flat


def _pair_of(end: Form) -> Form:
    return Form(
        lambda value: isinstance(value, list) and len(value) == 2 and all(map(end.test, value)),
        {"type": "array", "items": end.schema, "minItems": 2, "maxItems": 2},
    )


_DOTTED = BeforeValidator(_with_dotted_keys)
_NESTED = Form(lambda _: False, {"type": "object"})
"""The rest of a dotted name. It has become a part of the key before the value is checked."""
Budget = Annotated[float, OneOf("a number", NUMBER, _NESTED)]
Ends = Annotated[
    list[float | list[float] | list[list[float]]],
    OneOf(
        "[low, high], where each is a number, or has one for each entry",
        _pair_of(any_of(NUMBER, DATE, DATES, MATRIX)),
        _NESTED,
    ),
]
Spread = Annotated[
    list[float] | str,
    OneOf(
        '[low, high], or a distribution such as "log-normal(0, 0.2)"',
        _pair_of(any_of(NUMBER, DATE)),
        TEXT,
        _NESTED,
    ),
]


class Control(Table):
    """The values that minimise the mean of an outcome, within bounds, budgets and limits."""

    minimise: str
    vary: Annotated[dict[str, Ends], _DOTTED]
    limits: dict[str, Numbers] = {}
    budgets: Annotated[dict[str, Budget], _DOTTED] = {}
    paths: Count = 1024
    starts: Count = 4
    steps: Annotated[int, Field(ge=8)] = 100
    seed: Seed | None = None


class Sensitivity(Table):
    """How much each of some uncertain values matters to R0, a threshold or outcomes."""

    of: Names
    ranges: Annotated[dict[str, Spread], _DOTTED]
    samples: Count | None = None
    paths: Annotated[int, Field(ge=2)] = 16
    seed: Seed | None = None
