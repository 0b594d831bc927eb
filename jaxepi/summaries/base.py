"""Records that become plain JSON, and that are rebuilt from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Generic, Literal, Self, SupportsFloat, TypeVar, get_origin

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict

from jaxepi.calibration.data.calendars import Calendar
from jaxepi.io.datasets import ByUnit, LabelledArrays
from jaxepi.io.results import Json, jsonable
from jaxepi.io.tables.series.base import iso_dates
from jaxepi.models.labels import AnyState, Labels

FORMAT = 1


def _finite_or_none(value: SupportsFloat | None) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def _float_array(value: ArrayLike) -> np.ndarray:
    return np.asarray(value, dtype=float)


Number = Annotated[float | None, BeforeValidator(_finite_or_none)]
"""`None` where the quantity does not exist."""
Numbers = Annotated[np.ndarray, BeforeValidator(_float_array)]
"""An array of any shape. An entry that is not finite is `null` in JSON, and NaN once read back."""
Named = dict[str, Numbers]
"""A state by compartment, or values by name."""
Times = list[float] | list[str]
"""Model times, or ISO dates."""
Tables = dict[str, LabelledArrays | ByUnit]
ENTRIES = ("compartment", "group")
"""The dimensions of one state, in a table."""


class Record(BaseModel):
    """A JSON object. A field that was never given is absent from it, and `None` is `null`.

    A key that is added to a released record needs a default, so that stored results still load.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True, validate_assignment=True)

    @classmethod
    def partial(cls, **given: object) -> Self:
        """A record in which each required key that is not `given` is `None`, or empty."""
        blanks = {
            name: kind() if (kind := get_origin(each.annotation)) in (list, dict) else None
            for name, each in cls.model_fields.items()
            if each.is_required()
        }
        return cls.model_validate(blanks | given)

    def update(self, **changes: object) -> None:
        for name, value in changes.items():
            setattr(self, name, value)

    @classmethod
    def copying(cls, result: object, **given: object) -> Self:
        """A record that takes each key from `given`, or else from that attribute of `result`."""
        names = [name for name in cls.model_fields if hasattr(result, name)]
        return cls.partial(**{name: getattr(result, name) for name in names} | given)


class Summary(Record):
    """The JSON object of one step.

    Attributes:
        engine: the engine that stepped the model through time, if any did.
        engine_reason: why `"auto"` did not take the kernel.
    """

    engine: Literal["kernel", "xla"] | None = None
    engine_reason: str | None = None

    @classmethod
    def from_json(cls, stored: Mapping[str, object]) -> Self:
        return cls.model_validate(stored)

    def to_json(self, warnings: list[str]) -> dict[str, Json]:
        fields = self.model_dump(exclude_unset=True)
        whole = {"format": FORMAT, **fields, "warnings": warnings}
        return {key: jsonable(value) for key, value in whole.items()}


Kind = TypeVar("Kind", bound=Summary, covariant=True)


@dataclass(frozen=True)
class Findings(Generic[Kind]):
    """A result's summary, its arrays as labelled data sets, and why it failed if it did.

    Attributes:
        rest: computes the complete findings, if these are only a first part that is worth showing
            and saving meanwhile.
    """

    summary: Kind
    tables: Tables = field(default_factory=dict)
    failure: str | None = None
    rest: Callable[[], "Findings"] | None = None


def time_labels(times: ArrayLike, calendar: Calendar | None) -> Times:
    """Model `times` as ISO dates if there is a `calendar`, and otherwise as they are."""
    known = np.asarray(times, dtype=float)
    return known.tolist() if calendar is None else iso_dates(calendar.dates(known))


def timeline(times: ArrayLike, calendar: Calendar | None) -> dict[str, object]:
    """The coordinates of a table's axis of time."""
    known = np.asarray(times, dtype=float)
    dates = {} if calendar is None else {"date": ("time", calendar.dates(known))}
    return {"time": known, **dates}


def table_of(
    labels: Labels,
    states: Mapping[str, AnyState],
    leading: tuple[str, ...] = (),
    coordinates: Mapping[str, object] | None = None,
) -> LabelledArrays:
    """A table of `states`, whose arrays have these `leading` dimensions before their groups."""
    columns = {key: ((*leading, *ENTRIES), labels.stacked(state)) for key, state in states.items()}
    first = next(iter(states.values()))
    return LabelledArrays(columns, labels.coordinates(first) | dict(coordinates or {}))
