"""Views of scenarios, and of the results of commands."""

from ...io.results import Result
from ...io.scenario.scenario import Scenario
from ..sections import sections
from ..sections.section import Section, TextTable
from .base import describe, said


@describe.register
def _(result: Scenario) -> list[Section]:
    tables = [name for name, value in result.raw.items() if isinstance(value, dict | list)]
    rows = [[name, str(value)[:60]] for name, value in result.raw.get("parameters", {}).items()]
    sentence = f"{result.name} has the tables {', '.join(tables)}."
    return said(result, [sentence], TextTable(["parameter", "as written"], rows))


@describe.register
def _(result: Result) -> list[Section]:
    found = list(sections(result).values())
    if result.failure:
        found.insert(0, Section.of("Incomplete", [result.failure], []))
    return found + [Section.of("Warning", [each], []) for each in result.warnings]
