"""The summary of `sensitivity`."""

from typing import TYPE_CHECKING

import numpy as np
from pydantic import ConfigDict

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
    samples: int
    points: int

    @property
    def results(self) -> dict[str, IndicesSummary]:
        given = (self.model_extra or {}).items()
        return {key: IndicesSummary.model_validate(x) for key, x in given if key not in RESERVED}


RESERVED = {*SensitivitySummary.model_fields, "format", "warnings", "failure", "units", "by"}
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
