"""A scenario's model as a flow diagram and as equations."""

from collections import Counter, defaultdict

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ..io.scenario.names import flow_names
from ..io.scenario.scenario import Scenario
from ..models.dynamics import Dynamics
from ..models.families import FAMILIES
from ..models.flows import GroupFlow
from .style import BLUE, ORANGE


def _routes(scenario: Scenario) -> list[GroupFlow]:
    setup = scenario.problem.setup()
    return Dynamics(setup.model, setup.initial).routes()


def flow_diagram(scenario: Scenario) -> Figure:
    """Compartments in a row: births come from above, deaths go below, and other flows arc."""
    names, infected = scenario.compartments, scenario.problem.setup().model.infected
    figure = Figure(figsize=(min(2.3 * len(names) + 0.6, 24), 3.1), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.6, len(names) - 0.4), ylim=(-1.1, 1.1))
    axes.axis("off")
    for at, name in enumerate(names):
        box = {
            "boxstyle": "round,pad=0.7",
            "fc": "white",
            "ec": ORANGE if name in infected else BLUE,
            "lw": 1.8,
        }
        axes.text(at, 0, name, ha="center", va="center", size=13, bbox=box, zorder=3)
    parallel = defaultdict(list)
    for flow in _routes(scenario):
        parallel[flow.source, flow.target].append(flow)
    for (source, target), flows in parallel.items():
        a, b = (names.index(name or source or str(target)) for name in (source, target))
        label, bend = "\n".join(flow.name for flow in flows), 0.0
        if source is None or target is None:
            sign = 1 if source is None else -1
            ends = [(a, 0.72 * sign), (a, 0.24 * sign)][::sign]
            spot, anchor = (a, 0.76 * sign), "bottom" if source is None else "top"
        elif b == a + 1:
            ends, spot, anchor = [(a + 0.17, 0), (b - 0.17, 0)], ((a + b) / 2, 0.05), "bottom"
        else:
            sign, inward = (1, 0.1) if b > a else (-1, -0.1)
            ends, bend = [(a + inward, 0.22 * sign), (b - inward, 0.22 * sign)], -0.3 / abs(b - a)
            spot, anchor = ((a + b) / 2, 0.48 * sign), "bottom" if b > a else "top"
        colour = ORANGE if any(flow.infection for flow in flows) else "0.35"
        arrow = {"arrowstyle": "-|>", "mutation_scale": 13, "connectionstyle": f"arc3,rad={bend}"}
        axes.add_patch(FancyArrowPatch(*ends, color=colour, lw=1.3, **arrow))
        axes.text(*spot, label, ha="center", va=anchor, size=8.5, color=colour)
    if all(a and b and names.index(b) == names.index(a) + 1 for a, b in parallel):
        figure.set_figheight(1.0)
        axes.set_ylim(-0.33, 0.33)
    return figure


def equations(scenario: Scenario) -> list[str]:
    """One line for each compartment, and one for each flow, definition and delay."""
    document, routes = scenario.document, _routes(scenario)
    family = document.model and document.model.family
    stated = dict(zip(flow_names(document), document.flow, strict=True))
    rates = (FAMILIES[family].rates if family else {}) | {
        name: str(flow.rate) for name, flow in stated.items()
    }
    noise, lines = document.noise, []
    circle = "∘" if noise.convention == "stratonovich" else " "
    for name in scenario.compartments:
        signs = Counter({f.name: 1 for f in routes if f.target == name})
        signs.subtract(f.name for f in routes if f.source == name)
        terms = [f"{'+' if sign > 0 else '−'} d[{flow}]" for flow, sign in signs.items()]
        if name in noise.sigma and noise.kind != "flow":
            size = name if noise.kind == "proportional" else f"({name} − {name}*)"
            terms.append(f"+ σ_{name} {size}{circle}dW")
        lines.append(f"d{name} = " + (" ".join(terms).removeprefix("+ ") or "0"))
    lines.append("")
    for flow in routes:
        rate, walk = rates.get(flow.name), document.walk.get(str(flow.target))
        amplitudes = [stated[flow.name].noise if flow.name in stated else None]
        amplitudes += [f"√({rate})"] * (noise.kind == "demographic" and rate is not None)
        amplitudes += [f"σ_{flow.name} · ({rate})"] * (
            noise.kind == "flow" and flow.name in noise.sigma
        )
        amplitudes += [f"{walk.sd} * {flow.target}"] if walk and rate is None else []
        terms = [f"({rate}) dt"] * (rate is not None) + [
            f"({a}){circle}dW" for a in amplitudes if a is not None
        ]
        lines.append(f"d[{flow.name}] = " + " + ".join(terms))
    lines += [f"{name} = {text}" for name, text in document.define.items()]
    return lines + [
        f"{name} = ∫ f(s) · ({delay.of or 'the infectious'} at t − s) ds, with a {delay.kernel}"
        " kernel f"
        for name, delay in document.delay.items()
    ]
