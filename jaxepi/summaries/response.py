"""The part of the summary of `analyze` that says which places and links R0 depends on."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.io.datasets import LabelledArrays

from .base import Named, Numbers, Record, Tables

if TYPE_CHECKING:
    from jaxepi.analysis.response import Response

Leading = dict[str, dict[str, float]]
"""For each axis or value, its few largest elasticities by their labels."""
NEGLIGIBLE = 1e-4
"""A value whose elasticities add up to less is left out of words and figures."""
_LEADING = 10
_ROUNDING = 1e-9


class ResponseSummary(Record):
    """As `Response`, with the largest `shares` along each axis and the largest entries."""

    gradient: Named
    elasticity: Named
    shares: Numbers
    leading_places: Leading
    leading_entries: Leading


def of_response(
    found: "Response", groups: Sequence[str], entries: Mapping[str, Sequence[str]]
) -> tuple[ResponseSummary, Tables]:
    """`groups` may be `Axes`, and `entries` has a label for each entry of each value."""
    names = getattr(groups, "names", ("group",))
    labels = getattr(groups, "labels", (groups,))
    grid = found.shares.reshape([len(each) for each in labels])
    places = {
        name: _largest(np.moveaxis(grid, at, 0).reshape(grid.shape[at], -1).sum(axis=1), labels[at])
        for at, name in enumerate(names)
    }
    arrays = {name: x for name, x in found.elasticity.items() if x.size > 1}
    leading = {
        name: _largest(x.ravel(), entries[name])
        for name, x in arrays.items()
        if np.abs(x).sum() > NEGLIGIBLE
    }
    summary = ResponseSummary.copying(
        found,
        leading_places=places,
        leading_entries=leading,
    )
    every = [
        f"{name}[{label}]" if name in arrays else name
        for name in found.gradient
        for label in entries[name]
    ]
    columns = {
        key: ("entry", np.concatenate([[], *(x.ravel() for x in getattr(found, key).values())]))
        for key in ("gradient", "elasticity")
    }
    listed = groups if hasattr(groups, "names") else list(groups)
    return summary, {
        "r0_shares": LabelledArrays({"share": (("group",), found.shares)}, {"group": listed}),
        "r0_gradient": LabelledArrays(columns, {"entry": every}),
    }


def _largest(sizes: np.ndarray, labels: Sequence[str]) -> dict[str, float]:
    order = np.argsort(-np.abs(sizes), kind="stable")[:_LEADING].tolist()
    return {labels[int(at)]: float(sizes[at]) for at in order if abs(sizes[at]) > _ROUNDING}
