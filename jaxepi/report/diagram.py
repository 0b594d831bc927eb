"""A model as a flow diagram."""

import math
from collections import defaultdict
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from jaxepi.models.components.curve import AbstractCurve
from jaxepi.models.components.event import AbstractEvent
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.stage_names import merged_stages
from jaxepi.models.stages import without_stages

from .figures.style import BLUE, GREEN, ORANGE

_Point = tuple[float, float]
_GREY = "0.35"


@dataclass(frozen=True)
class _Movement:
    """A flow or an event, as the diagram shows it."""

    label: str
    source: str | None
    target: str | None
    infection: bool = False
    sudden: bool = False


@dataclass(frozen=True)
class _Arrow:
    """Where an arrow and its label go. Compartments stand at 0, 1, 2, … on the horizontal axis."""

    tail: _Point
    head: _Point
    label_at: _Point
    label_above: bool
    bend: float = 0.0


def flow_diagram(dynamics: Dynamics) -> Figure:
    """Compartments in a row: births come from above, deaths go below, and other flows arc."""
    dynamics = Dynamics(without_stages(dynamics.model), merged_stages(dynamics.initial))
    names = dynamics.model.compartments
    infected = dynamics.model.infected
    figure = Figure(figsize=(min(2.3 * len(names) + 0.6, 24), 3.1), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.6, len(names) - 0.4), ylim=(-1.1, 1.1))
    axes.axis("off")
    for at, name in enumerate(names):
        edge = ORANGE if name in infected else BLUE
        box = {"boxstyle": "round,pad=0.7", "fc": "white", "ec": edge, "lw": 1.8}
        axes.text(at, 0, name, ha="center", va="center", size=13, bbox=box, zorder=3)
    places = {name: at for at, name in enumerate(names)}
    parallel: dict[tuple[int | None, int | None], list[_Movement]] = defaultdict(list)
    for each in _movements(dynamics):
        parallel[places.get(each.source or ""), places.get(each.target or "")].append(each)
    for (source, target), movements in parallel.items():
        _draw(axes, _arrow(source, target), movements)
    inputs = _inputs(dynamics)
    if inputs:
        figure.supxlabel("\n".join(inputs), size=8.5, color=GREEN, wrap=True)
    if all(source is not None and target == source + 1 for source, target in parallel):
        figure.set_figheight(1.0 + 0.2 * len(inputs))
        axes.set_ylim(-0.33, 0.33)
    return figure


def _movements(dynamics: Dynamics) -> list[_Movement]:
    movements = [
        _Movement(
            label=flow.name if flow.link.route is None else f"{flow.name} (between groups)",
            source=flow.source,
            target=flow.target,
            infection=flow.infection,
        )
        for flow in dynamics.routes()
    ]
    for name, event in (dynamics.model.components or {}).items():
        if isinstance(event, AbstractEvent):
            ends = [(key, key) for key in event.set or ()] or [(event.source, event.target)]
            movements += [_Movement(f"event {name}", *each, sudden=True) for each in ends]
    return movements


def _inputs(dynamics: Dynamics) -> list[str]:
    """What moves the rates from outside the compartments."""
    kinds = {
        "Random drivers": dynamics.named(lambda each: each.reported),
        "Curves in time": dynamics.named(lambda each: isinstance(each, AbstractCurve)),
    }
    return [f"{title}: {', '.join(names)}" for title, names in kinds.items() if names]


def _arrow(source: int | None, target: int | None) -> _Arrow:
    if source is None:
        at = target or 0
        return _Arrow(tail=(at, 0.72), head=(at, 0.24), label_at=(at, 0.76), label_above=True)
    if target is None:
        return _Arrow(
            tail=(source, -0.24), head=(source, -0.72), label_at=(source, -0.76), label_above=False
        )
    if target == source:
        return _Arrow(
            tail=(source - 0.16, 0.1),
            head=(source - 0.06, 0.24),
            label_at=(source - 0.32, 0.42),
            label_above=True,
            bend=-1.6,
        )
    middle = (source + target) / 2
    if target == source + 1:
        return _Arrow(
            tail=(source + 0.17, 0),
            head=(target - 0.17, 0),
            label_at=(middle, 0.05),
            label_above=True,
        )
    # Longer flows arc above the row if they go forwards, and below it if they go back.
    side = 1 if target > source else -1
    # A label lies between two compartments, clear of their births and deaths.
    middle = math.floor(middle) + 0.5
    return _Arrow(
        tail=(source + 0.1 * side, 0.22 * side),
        head=(target - 0.1 * side, 0.22 * side),
        label_at=(middle, 0.48 * side),
        label_above=target > source,
        bend=-0.3 / abs(target - source),
    )


def _draw(axes: Axes, arrow: _Arrow, movements: list[_Movement]) -> None:
    colour = ORANGE if any(each.infection for each in movements) else _GREY
    patch = FancyArrowPatch(
        arrow.tail,
        arrow.head,
        color=colour,
        lw=1.3,
        ls="--" if all(each.sudden for each in movements) else "-",
        arrowstyle="-|>",
        mutation_scale=13,
        connectionstyle=f"arc3,rad={arrow.bend}",
    )
    axes.add_patch(patch)
    label = "\n".join(each.label for each in movements)
    anchor = "bottom" if arrow.label_above else "top"
    axes.text(*arrow.label_at, label, ha="center", va=anchor, size=8.5, color=colour)
