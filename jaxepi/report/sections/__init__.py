"""A result's record in plain words and short tables, for the terminal, a notebook or the report."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxepi.io.results import Result, Step
from jaxepi.summaries.base import Summary
from jaxepi.summaries.calibration import FitSummary
from jaxepi.summaries.data import DataSummary
from jaxepi.summaries.decisions import ControlSummary
from jaxepi.summaries.ensembles import SimulateSummary, SweepSummary
from jaxepi.summaries.equilibria import AnalyzeSummary
from jaxepi.summaries.forecasts import ForecastSummary
from jaxepi.summaries.panels import PanelSummary, is_panel
from jaxepi.summaries.sensitivity import SensitivitySummary
from jaxepi.summaries.stability import ExploreSummary, ThresholdSummary
from jaxepi.summaries.stationary import StationarySummary

from . import calibration, data, decisions, ensembles, equilibria, panels, stability, stationary
from .section import Section


class Renderer(NamedTuple):
    """A step's record, and its section. `rest` is the part that a step adds after it is shown."""

    record: type[Summary]
    section: Callable[[Any], Section]
    rest: Callable[[Any], Section] | None = None


RENDERERS = {
    "data": Renderer(DataSummary, data.data),
    "fit": Renderer(FitSummary, calibration.fit, calibration.after_fit),
    "analyze": Renderer(AnalyzeSummary, equilibria.analyze),
    "simulate": Renderer(SimulateSummary, ensembles.simulate),
    "sweep": Renderer(SweepSummary, ensembles.sweep),
    "control": Renderer(ControlSummary, decisions.control),
    "sensitivity": Renderer(SensitivitySummary, decisions.sensitivity),
    "stationary": Renderer(StationarySummary, stationary.stationary),
    "threshold": Renderer(ThresholdSummary, stability.threshold),
    "explore": Renderer(ExploreSummary, stability.explore),
    "forecast": Renderer(
        ForecastSummary, calibration.forecast, lambda found: calibration.backtest(found.backtest)
    ),
}


def section_of(name: str, step: Step, rest: bool = False) -> Section:
    """The section for the `step` with this `name`. With `rest`, only the part that came later."""
    record, whole, later = RENDERERS[name]
    if not is_panel(step.summary):
        return (later if rest and later else whole)(record.from_json(step.summary))
    summary = PanelSummary.from_json(step.summary)
    if rest:
        return panels.rest(summary)
    return panels.of_panel(name, summary, lambda unit: whole(record.from_json(unit)))


def step_name(summary: Summary) -> str:
    # In Python, only a fit is of a whole panel.
    if isinstance(summary, PanelSummary):
        return "fit"
    return next(name for name, each in RENDERERS.items() if isinstance(summary, each.record))


def rendered(summary: Summary) -> Section:
    if isinstance(summary, PanelSummary):
        return section_of(step_name(summary), Step(dict(summary.to_json([]))))
    return RENDERERS[step_name(summary)].section(summary)


def sections(result: Result) -> dict[str, Section]:
    """A section for each step of `result`."""
    return {name: section_of(name, step) for name, step in result.steps.items()}
