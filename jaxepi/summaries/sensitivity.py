"""The summary of `sensitivity`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import ConfigDict, Field

from jaxepi.io.datasets import LabelledArrays

from .base import Findings, Named, Numbers, Record, Summary

if TYPE_CHECKING:
    from jaxepi.decisions.sensitivity.analysis import GlobalSensitivity

_BY_VALUE = ("first", "total", "prcc", "first_error", "total_error", "prcc_error")


class IndicesSummary(Record):
    first: Named
    total: Named
    prcc: Named
    first_error: Named
    total_error: Named
    prcc_error: Named
    mean: Numbers
    mean_error: Numbers
    sd: Numbers
    noise_share: Numbers
    noise_share_error: Numbers
    reason: str | None


class SensitivitySummary(Summary):
    """Each result's indices stand under its own name, beside these keys."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, IndicesSummary] = Field(init=False)  # pyright: ignore[reportIncompatibleVariableOverride]
    samples: int
    points: int

    @classmethod
    def from_json(cls, stored: Mapping[str, object]) -> Self:
        return cls.model_validate({key: x for key, x in stored.items() if key not in _OF_ANY_STEP})

    @property
    def results(self) -> dict[str, IndicesSummary]:
        return self.__pydantic_extra__


_OF_ANY_STEP = ("format", "warnings", "failure")
RESERVED = {*_OF_ANY_STEP, *SensitivitySummary.model_fields, "units", "by"}
"""The names that a result cannot have, since the JSON has those keys already."""


def of_global_sensitivity(found: "GlobalSensitivity") -> Findings[SensitivitySummary]:
    results = {
        f"{name} " if name in RESERVED else name: IndicesSummary.copying(each)
        for name, each in found.indices.items()
    }
    summary = SensitivitySummary.partial(samples=found.samples, points=found.points, **results)
    rows = {
        f"{name}{list(at) if at else ''}": (each, at)
        for name, each in found.indices.items()
        for at in np.ndindex(each.mean.shape)
    }
    columns = {
        key: (
            ("result", "name"),
            [[x[at] for x in getattr(each, key).values()] for each, at in rows.values()],
        )
        for key in _BY_VALUE
    }
    shares = {"noise_share": ("result", [each.noise_share[at] for each, at in rows.values()])}
    names = list(next(iter(found.indices.values())).first)
    table = LabelledArrays(columns | shares, {"result": list(rows), "name": names})
    return Findings(summary, {"indices": table})
