"""Records that become plain JSON, and that are rebuilt from it."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal, Self, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict

from ...io.results import Json, jsonable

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
Side = Literal["below", "above"]


class Record(BaseModel):
    """A JSON object. A field that was never given is absent from it, and `None` is `null`.

    A key that is added to a released record needs a default, so that stored results still load.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True, validate_assignment=True)


class Summary(Record):
    """The JSON object of one step.

    Attributes:
        engine: what took its steps through time, if it had any.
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
