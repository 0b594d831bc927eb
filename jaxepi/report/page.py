"""The report: one HTML page with nothing outside it."""

import base64
from pathlib import Path

import jax.numpy as jnp
import jinja2
import numpy as np
import tomli_w

from ..io.results import Result
from ..models.parameters import Selection, Values
from ..workflows.summaries.calibration import FitSummary
from . import mathml
from .diagram import flow_diagram
from .equations import typeset
from .figures import Picture
from .numbers import counted, number
from .sections import sections
from .sections.section import TextTable
from .style import png, styled


def render(result: Result, pictures: list[Picture]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["embed"] = lambda image: (
        "data:image/png;base64," + base64.b64encode(image).decode()
    )
    environment.filters["counted"] = counted
    environment.filters["math"] = mathml.line
    template = environment.from_string(
        Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    )
    scenario = result.scenario
    with styled():
        diagram = png(flow_diagram(scenario))
    return template.render(
        title=Path(scenario.name).stem,
        failure=result.failure,
        sections=sections(result),
        warnings=result.warnings,
        diagram=diagram,
        equations=typeset(scenario),
        groups=scenario.groups,
        values=_values(result),
        pictures=pictures,
        scenario=tomli_w.dumps(scenario.raw),
        environment=result.environment,
    )


def _values(result: Result) -> TextTable:
    """The scenario's values, beside those that a fit has put in their place."""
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
