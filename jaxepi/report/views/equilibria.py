"""Views of R0, equilibria, cycles and the chance of an outbreak."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...analysis.attractors import Equilibria
from ...analysis.branching import Outbreak
from ...analysis.cycle import Cycle
from ...models.equilibria import Equilibrium
from ...models.reproduction import Reproduction
from ...workflows.advice.words import root_words
from ..numbers import counted, number
from ..sections.section import Section
from .base import (
    chosen,
    describe,
    draw,
    labels_of,
    said,
    stacked,
    state_table,
    tabulate,
    why_missing,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENTRIES = ("compartment", "group")


@describe.register
def _(result: Reproduction) -> list[Section]:
    period = "" if result.period is None else f", over a period of {number(result.period)}"
    found = f"R0 is {number(result.value, result.error)}{period}."
    return said(result, [why_missing(result.status) or found])


def _stability(equilibrium: Equilibrium) -> str:
    return "stable" if equilibrium.stable else "unstable"


@describe.register
def _(result: Equilibrium) -> list[Section]:
    if not result.found:
        return said(result, [why_missing(result.status)])
    root = complex(result.root)
    words = f"Without noise it is {_stability(result)}. Its rightmost root is {root_words(root)}."
    sentence = words if np.isfinite(root) else "The model cannot be linearised there."
    return said(result, [sentence], state_table(["compartment", "value"], result.state))


@tabulate.register
def _(result: Equilibrium) -> xr.Dataset:
    return xr.Dataset({"value": (_ENTRIES, stacked(result.state))}, labels_of(result.state))


def _named(result: Equilibria) -> dict[str, Equilibrium]:
    free = {"disease-free": result.disease_free}
    return free | {f"endemic {n}": each for n, each in enumerate(result.endemic, start=1)}


@describe.register
def _(result: Equilibria) -> list[Section]:
    found = {name: each for name, each in _named(result).items() if each.found}
    sentences = [
        f"The search met {counted(len(result.endemic), 'endemic state')}.",
        "More than one state is stable." if result.bistable else "",
        why_missing(result.disease_free.status),
    ]
    if not found:
        return said(result, sentences)
    header = ["compartment", *(f"{name} ({_stability(each)})" for name, each in found.items())]
    return said(result, sentences, state_table(header, *(x.state for x in found.values())))


@tabulate.register
def _(result: Equilibria) -> xr.Dataset:
    named = _named(result)
    columns = {
        "value": (("equilibrium", *_ENTRIES), [stacked(each.state) for each in named.values()]),
        "stable": ("equilibrium", [bool(each.stable) for each in named.values()]),
    }
    return xr.Dataset(columns, labels_of(result.disease_free.state) | {"equilibrium": list(named)})


@describe.register
def _(result: Outbreak) -> list[Section]:
    if reason := why_missing(result.status):
        return said(result, [reason])
    chance = number(result.probability, result.error)
    table = state_table(["one case in", "chance"], result.by_case)
    return said(result, [f"The chance of a major outbreak is {chance}."], table)


@describe.register
def _(result: Cycle) -> list[Section]:
    if reason := why_missing(result.status):
        return said(result, [reason])
    least, most = (
        {k: pick(x, axis=0) for k, x in result.state.items()} for pick in (np.min, np.max)
    )
    table = state_table(["compartment", "lowest", "highest"], least, most)
    return said(result, [f"The disease-free cycle has the period {number(result.period)}."], table)


@tabulate.register
def _(result: Cycle) -> xr.Dataset:
    coordinates = labels_of(result.state) | {"time": np.asarray(result.times)}
    return xr.Dataset({"value": (("time", *_ENTRIES), stacked(result.state))}, coordinates)


@draw.register(Cycle)
def _(result: Cycle, axes: "Axes", name: str | None) -> None:
    from ..long_run_figures import draw_cycle

    table = tabulate(result)
    draw_cycle(axes, table, chosen(name, table["compartment"]))
