"""The report: one HTML page with nothing outside it."""

import base64
from dataclasses import dataclass, field
from pathlib import Path

import jax.numpy as jnp
import jinja2
import numpy as np
import tomli_w

from jaxepi.io.results import Environment, Result
from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import stated
from jaxepi.models.selection import Selection, Values
from jaxepi.summaries.calibration import FitSummary

from . import mathml
from .diagram import flow_diagram
from .equations import typeset
from .figures.plans import Picture
from .figures.style import png, styled
from .numbers import counted, number
from .sections import sections
from .sections.section import Section, TextTable

_IN_BRIEF = (
    "control",
    "fit",
    "analyze",
    "threshold",
    "simulate",
    "stationary",
    "forecast",
    "explore",
    "sweep",
    "sensitivity",
)
"""The order in which a scenario's findings open its report."""


@dataclass(frozen=True, kw_only=True)
class Page:
    """What a report shows.

    Attributes:
        sections: by the names that the pictures have as their `step`.
        dynamics: the model, if there is one to draw.
        scenario: the one that was run, if any. A panel's model is shown as its first unit has it.
    """

    title: str
    sections: dict[str, Section]
    pictures: list[Picture]
    environment: Environment
    dynamics: Dynamics | None
    values: TextTable
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    scenario: Scenario | None = None

    def html(self) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        environment.filters["embed"] = lambda image: (
            "data:image/png;base64," + base64.b64encode(image).decode()
        )
        environment.filters["counted"] = counted
        environment.filters["math"] = mathml.line
        source = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
        dynamics = self.dynamics
        scenario = self.scenario
        shown = scenario and _first_unit(scenario)
        with styled():
            has_flows = dynamics is not None and dynamics.model.states_flows
            diagram = png(flow_diagram(dynamics)) if dynamics and has_flows else None
        return environment.from_string(source).render(
            vars(self),
            findings=_IN_BRIEF if scenario else list(self.sections),
            diagram=diagram,
            equations=typeset(shown) if shown else [],
            groups=shown.groups if shown else (dynamics and dynamics.labels.groups) or [],
            scenario=scenario and tomli_w.dumps(scenario.raw),
        )


def _first_unit(scenario: Scenario) -> Scenario:
    return next(iter(scenario.units.values()), scenario)


def render(result: Result, pictures: list[Picture]) -> str:
    scenario = result.scenario
    return Page(
        title=Path(scenario.name).stem,
        sections=sections(result),
        pictures=pictures,
        environment=result.environment,
        dynamics=Dynamics(*stated(_first_unit(scenario).problem)),
        values=_values(result),
        warnings=result.warnings,
        failure=result.failure,
        scenario=scenario,
    ).html()


def _values(result: Result) -> TextTable:
    """The scenario's values, beside those that a fit has put in their place."""
    if units := result.scenario.units:
        unit, first = next(iter(units.items()))
        return TextTable.by_name(["value", f"as written for {unit}"], first.problem.values)
    values = result.scenario.problem.values
    used = _used_values(result)
    rows = [
        [name, number(value), "" if np.array_equal(used[name], value) else number(used[name])]
        for name, value in values.items()
    ]
    if not any(fitted for _, _, fitted in rows):
        return TextTable(["value", "as written"], [row[:2] for row in rows])
    return TextTable(["value", "as written", "as fitted"], rows)


def _used_values(result: Result) -> Values:
    """After a saved fit, an override takes the place of its estimate."""
    scenario = result.scenario
    values = scenario.problem.values
    estimates = FitSummary.from_json(result.fit.summary).estimate if result.fit else {}
    if not estimates:
        return values
    vector = np.concatenate([each.ravel() for each in estimates.values()])
    fitted = Selection(list(estimates), values).put(values, vector)
    if "fit" in result.steps:
        return fitted
    return {
        name: jnp.where(scenario.overridden_entries(name), value, fitted[name])
        for name, value in values.items()
    }
