"""The report: one HTML page with nothing outside it."""

import base64
from pathlib import Path

import jinja2
import tomli_w

from ..io.results import Result
from ..models.parameters import Selection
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
    values = result.scenario.problem.values
    estimates = FitSummary.from_json(result.fit.summary).estimate if result.fit else {}
    estimated = {whole for whole, _, _ in Selection(list(estimates), values).parts}
    rows = [
        [name, number(value) + (" (a start for the fit)" if name in estimated else "")]
        for name, value in values.items()
    ]
    return TextTable(["value", "as written"], rows)
