"""A step's summary in plain words and short tables, for the terminal and for the report."""

from collections.abc import Callable
from typing import TypeVar

from ...io.results import Result, Step
from ...workflows.summaries.base import Summary
from ...workflows.summaries.calibration import FitSummary, ForecastSummary
from ...workflows.summaries.data import DataSummary
from ...workflows.summaries.ensembles import SimulateSummary, SweepSummary
from ...workflows.summaries.equilibria import AnalyzeSummary
from ...workflows.summaries.stability import ExploreSummary, ThresholdSummary
from ...workflows.summaries.stationary import StationarySummary
from . import calibration, data, ensembles, equilibria, stability, stationary
from .section import Section

_Summary = TypeVar("_Summary", bound=Summary)


def _reading(
    kind: type[_Summary], describe: Callable[[_Summary], Section]
) -> Callable[[Step], Section]:
    return lambda step: describe(kind.from_json(step.summary))


_SECTIONS = {
    "data": _reading(DataSummary, data.data),
    "fit": _reading(FitSummary, calibration.fit),
    "analyze": _reading(AnalyzeSummary, equilibria.analyze),
    "simulate": _reading(SimulateSummary, ensembles.simulate),
    "sweep": _reading(SweepSummary, ensembles.sweep),
    "stationary": _reading(StationarySummary, stationary.stationary),
    "threshold": _reading(ThresholdSummary, stability.threshold),
    "explore": _reading(ExploreSummary, stability.explore),
    "forecast": _reading(ForecastSummary, calibration.forecast),
}
_RESTS = {
    "fit": _reading(FitSummary, calibration.fit_checks),
    "forecast": _reading(ForecastSummary, calibration.backtest),
}


def section_of(name: str, step: Step, rest: bool = False) -> Section:
    """The section for the `step` with this `name`, or the `rest` after its first findings."""
    return (_RESTS if rest else _SECTIONS)[name](step)


def sections(result: Result) -> dict[str, Section]:
    """A section for each step of `result`."""
    return {name: section_of(name, step) for name, step in result.steps.items()}
