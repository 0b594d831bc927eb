"""Views of thresholds, and of what is explored around them."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...errors import bracket_words
from ...models.status import Status, is_among
from ...stability.boundary import StabilityMap
from ...stability.critical import CriticalValue
from ...stability.dangerous import DangerousNoise
from ...stability.design import Design
from ...stability.fluctuations import Fluctuations
from ...stability.results import Margin, Threshold
from ...stability.sensitivity import Sensitivity
from ...stability.theorems import Condition
from ..numbers import counted, number
from ..sections.section import Section, TextTable
from ..sections.stability import LEAST_ELASTICITY
from .base import describe, draw, labels_of, said, stacked, state_table, tabulate, why_missing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _side(below: object) -> str:
    return "below" if below else "above"


@describe.register
def _(result: Margin) -> list[Section]:
    found = f"It is {number(result.value, result.standard_error)}. Below zero is stable."
    return said(result, [why_missing(result.status) or found])


def _finding(result: Threshold) -> list[str]:
    sentences = [why_missing(result.status)]
    if result.found:
        scale = number(result.scale, result.standard_error)
        sentences.append(
            f"The model is stable {_side(result.stable_below)} {scale} times its noise."
        )
    elif result.bracket is not None and is_among(result.status, Status.not_converged):
        low, high = result.bracket.tolist()
        sentences.append(bracket_words((low, high)))
    if np.isfinite(result.exponent):
        exponent = number(result.exponent, result.margin.standard_error)
        sentences.append(f"At its own noise the growth exponent is {exponent}.")
    return sentences


@describe.register
def _(result: Threshold) -> list[Section]:
    return said(result, _finding(result))


@tabulate.register
def _(result: Threshold) -> xr.Dataset:
    return xr.Dataset(
        {
            "scale": float(result.scale),
            "standard_error": float(result.standard_error),
            "stable_below": bool(result.stable_below),
            "margin": float(result.margin.value),
            "margin_error": float(result.margin.standard_error),
            "reason": why_missing(result.status),
        }
    )


@describe.register
def _(result: Sensitivity) -> list[Section]:
    rows = [
        [name, number(x, error)] for name, x, error in result.ranked if abs(x) > LEAST_ELASTICITY
    ]
    return said(result, _finding(result.threshold), TextTable(["value", "elasticity"], rows))


@tabulate.register
def _(result: Sensitivity) -> xr.Dataset:
    columns = {
        "elasticity": ("parameter", [row[1] for row in result.ranked]),
        "standard_error": ("parameter", [row[2] for row in result.ranked]),
    }
    return xr.Dataset(columns, {"parameter": [row[0] for row in result.ranked]})


@draw.register(Sensitivity)
def _(result: Sensitivity, axes: "Axes", name: str | None) -> None:
    from ..stability_figures import draw_elasticities

    draw_elasticities(axes, tabulate(result))


@describe.register
def _(result: CriticalValue) -> list[Section]:
    value = number(result.value, result.standard_error)
    found = f"The model is stable with {result.name} {_side(result.stable_below)} {value}."
    return said(result, [result.reason or found])


def _values(title: str, values: dict[str, np.ndarray] | None) -> TextTable:
    return TextTable([title, "value"], [[name, number(x)] for name, x in (values or {}).items()])


@describe.register
def _(result: DangerousNoise) -> list[Section]:
    length = number(result.norm, result.standard_error)
    found = f"The least noise that reaches the threshold has the length {length}."
    return said(result, [result.reason or found], _values("intensity", result.sigma))


@describe.register
def _(result: Design) -> list[Section]:
    found = f"The cheapest stable design that was found costs {number(result.cost)}."
    return said(result, [result.reason or found], _values("parameter", result.values))


@describe.register
def _(result: Condition) -> list[Section]:
    sentences = [f"{result.name} claims that {result.claim}."]
    if result.holds is not None:
        sentences.append(f"Its hypotheses {'hold' if result.holds else 'do not hold'}.")
    if result.scale is not None:
        sentences.append(f"They hold up to {number(result.scale)} times the model's noise.")
    return said(result, [*sentences, result.reason or ""])


@describe.register
def _(result: Fluctuations) -> list[Section]:
    if reason := why_missing(result.status):
        return said(result, [reason])
    table = state_table(["compartment", "stationary sd"], result.sd)
    return said(result, ["These are from the linear noise approximation."], table)


@tabulate.register
def _(result: Fluctuations) -> xr.Dataset:
    columns = {
        "power": (("frequency", "compartment", "group"), stacked(result.spectrum)),
        "sd": (("compartment", "group"), stacked(result.sd)),
    }
    return xr.Dataset(columns, labels_of(result.sd) | {"frequency": np.asarray(result.frequencies)})


@draw.register(Fluctuations)
def _(result: Fluctuations, axes: "Axes", name: str | None) -> None:
    from ..stability_figures import draw_spectrum

    draw_spectrum(axes, tabulate(result))


@describe.register
def _(result: StabilityMap) -> list[Section]:
    curves = counted(len(result.boundaries), "curve")
    sentence = (
        f"Over {' and '.join(result.names)}, {np.count_nonzero(result.margin < 0)} of"
        f" {result.margin.size} points are stable, within {curves}."
    )
    return said(result, [sentence])


@tabulate.register
def _(result: StabilityMap) -> xr.Dataset:
    across, up = result.names
    values = {"margin": result.margin, "standard_error": result.margin_error}
    columns = {key: ((up, across), each) for key, each in values.items()}
    return xr.Dataset(columns, {across: result.x, up: result.y})


@draw.register(StabilityMap)
def _(result: StabilityMap, axes: "Axes", name: str | None) -> None:
    from ..stability_figures import draw_map

    draw_map(axes, result.x, result.y, result.margin, result.boundaries, result.regions)
    axes.set(xlabel=result.names[0], ylabel=result.names[1])
    axes.legend(frameon=True)
