"""A result as text, and as HTML for a notebook, in the report's own words."""

import dataclasses
import html
import textwrap

import equinox as eqx
import jax
import numpy as np

from jaxepi.calibration.forecast.backtesting import Backtest
from jaxepi.calibration.forecast.checks import FitChecks
from jaxepi.calibration.posterior.prior_check import PriorCheck
from jaxepi.equilibria.states import Equilibrium
from jaxepi.errors import InputError
from jaxepi.io.results import Result
from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.status import reason_for
from jaxepi.numerics.arrays import is_traced
from jaxepi.report import sections
from jaxepi.report.numbers import number
from jaxepi.report.sections.section import Section, TextTable
from jaxepi.simulation.ensemble.gradients import OutcomeGradient
from jaxepi.simulation.ensemble.outcomes import Outcome
from jaxepi.stability.criteria.results import Margin
from jaxepi.stability.theorems import Condition
from jaxepi.stationary.fluctuations import Fluctuations
from jaxepi.summaries import calibration, ensembles, equilibria, forecasts, stability

from .findings import findings_of

_WIDTH = 88
"""In characters, of the printed sentences."""


def section_for(result: object) -> Section:
    """The section that a command shows for `result`, or the part of one that is about it."""
    if isinstance(result, Condition):
        return sections.equilibria.condition(equilibria.of_condition(result))
    if isinstance(result, PriorCheck):
        return sections.calibration.priors(calibration.PriorSummary.copying(result))
    if found := findings_of(result):
        return sections.rendered(found.summary)
    match result:
        case Outcome() | OutcomeGradient():
            return sections.ensembles.outcome(ensembles.of_outcome(result))
        case FitChecks():
            return sections.calibration.checks(calibration.of_checks(result))
        case Backtest():
            return sections.calibration.backtest(forecasts.of_backtest(result))
        case Fluctuations():
            summary, _ = stability.of_fluctuations(result, reason_for(result.status))
            return sections.stability.fluctuations(summary)
        case Equilibrium() if result.found:
            return sections.equilibria.equilibrium(equilibria.of_equilibrium(result))
        case Equilibrium():
            return Section.of("Equilibrium", [reason_for(result.status) or ""], [])
        case Margin():
            found = f"It is {number(result.value, result.standard_error)}. Below zero is stable."
            if result.residents is not None:
                found += f" The invader meets {', '.join(result.residents) or 'no other strain'}."
            return Section.of("Margin", [reason_for(result.status) or found], [])
        case Scenario():
            return _scenario(result)
    raise InputError(
        f"{result!r:.60} is not a result. Give one that a function of jaxepi returned."
    )


def _scenario(scenario: Scenario) -> Section:
    tables = [name for name, value in scenario.raw.items() if isinstance(value, dict | list)]
    rows = [[name, str(value)[:60]] for name, value in scenario.raw.get("parameters", {}).items()]
    sentence = f"{scenario.name} has the tables {', '.join(tables)}."
    return Section.of("Scenario", [sentence], [TextTable(["parameter", "as written"], rows)])


def has_values(result: object) -> bool:
    """Whether `result` has one set of numbers, unlike a trace, a batch, or a result's gradient.

    JAX rebuilds a module with other leaves, such as shapes or `None`, and that must still print.
    """
    if not isinstance(result, eqx.Module):
        return True
    if not _holds_numbers(result):
        return False
    # A sweep has one more axis than an ensemble, and an outcome may have any shape.
    marker = getattr(result, "status", getattr(result, "log_likelihood", 0))
    is_batch = any(np.ndim(leaf) for leaf in jax.tree.leaves(marker))
    return not is_batch and np.ndim(getattr(result, "diverged", 0)) < 2


def _holds_numbers(value: object) -> bool:
    """Whether every field that must have numbers has them, in any module within `value` too."""
    if not isinstance(value, eqx.Module):
        numeric = eqx.is_array_like(value) and getattr(value, "dtype", None) != jax.dtypes.float0
        return numeric and not is_traced(value)
    fields = [each for each in dataclasses.fields(value) if not each.metadata.get("static")]
    required = [getattr(value, each.name) for each in fields if "None" not in str(each.type)]
    parts = jax.tree.leaves(required, lambda part: part is None or isinstance(part, eqx.Module))
    return all(map(_holds_numbers, parts))


def _sections(result: object) -> list[Section]:
    if not isinstance(result, Result):
        return [dataclasses.replace(section_for(result), title=type(result).__name__)]
    failure = [Section.of("Incomplete", [result.failure], [])] if result.failure else []
    warnings = [Section.of("Warning", [each], []) for each in result.warnings]
    return [*failure, *sections.sections(result).values(), *warnings]


def _fields(result: object) -> str:
    assert dataclasses.is_dataclass(result)
    parts = (f"{each.name}={getattr(result, each.name)!r}" for each in dataclasses.fields(result))
    return f"{type(result).__name__}({', '.join(parts)})"


def as_text(result: object) -> str:
    if not has_values(result):
        return _fields(result)
    blocks = []
    for section in _sections(result):
        blocks.append(textwrap.fill(f"{section.title}: {section.answer}", _WIDTH))
        blocks += map(_aligned, section.tables)
    return "\n\n".join(blocks)


def _aligned(table: TextTable) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_html(result: object) -> str:
    if not has_values(result):
        return f"<pre>{html.escape(_fields(result))}</pre>"

    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

    parts = []
    for section in _sections(result):
        parts.append(f"<p><b>{html.escape(section.title)}.</b> {html.escape(section.answer)}</p>")
        for table in section.tables:
            body = "".join(row("td", cells) for cells in table.rows)
            parts.append(f"<table><thead>{row('th', table.header)}</thead>{body}</table>")
    return "".join(parts)
