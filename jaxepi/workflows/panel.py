"""A scenario with `[panel]`: each step for every unit, and one fit for all of them."""

import copy
import functools
from collections.abc import Callable, Mapping
from importlib import import_module

from jaxepi.calibration.panel.log import UnitLog
from jaxepi.errors import ComputationError, InputError, warn_accuracy
from jaxepi.io.results import Step
from jaxepi.summaries.base import Findings
from jaxepi.summaries.panels import PanelSummary, is_panel, tables_by_unit

from .context import Context

_OF_ALL = ("data", "fit", "forecast")
"""In these steps, one unit's bad input stops the run. In the others, what is refused may be a
finding, such as a unit that has no endemic state."""


class Panel:
    """The units of a scenario, each with its own context.

    Attributes:
        lost: the units whose fit failed, and why. Later steps leave them out.
    """

    def __init__(self, context: Context) -> None:
        table = context.scenario.document.panel
        assert table is not None
        self.context = context
        self.table = table
        self.lost: dict[str, str] = {}
        scenarios = context.scenario.units
        self.units = {}
        for at, (name, scenario) in enumerate(scenarios.items()):
            own = self.units[name] = copy.copy(context)
            own.scenario = copy.copy(scenario)
            own.scenario.overridden = context.scenario.overridden
            own.watcher = context.watcher and _part(context.watcher, at, len(scenarios))

    def restore(self, saved: Step) -> None:
        """Give each unit its values and draws from a saved fit."""
        from .fit import restore

        if not is_panel(saved.summary):
            raise InputError("the saved fit is not of a panel. Fit this scenario first.")
        summary = PanelSummary.from_json(saved.summary)
        if summary.converged is False:
            raise InputError("the saved fit did not converge. Fit again before starting from it.")
        for name, context in self.units.items():
            if name not in summary.units:
                raise InputError(f"the saved fit has no unit '{name}'. Fit again, or leave it out.")
            if name in summary.failed:
                self.lost[name] = summary.failed[name]
                continue
            draws = saved.tables.get("draws")
            tables = {} if draws is None else {"draws": draws.sel(unit=name)}
            with context.scenario.blamed():
                context.fitted = restore(context, Step(summary.units[name], tables))

    def step(self, name: str) -> "PanelStep":
        if name in ("fit", "forecast"):
            from . import panel_calibration

            return panel_calibration.STEPS[name](self, name)
        return PanelStep(self, name)


def _part(
    watcher: Callable[[str, float], None], at: int, count: int
) -> Callable[[str, float], None]:
    return lambda task, share: watcher(task, (at + float(share)) / count)


class PanelStep:
    """One step, as its module takes it for each unit in turn."""

    def __init__(self, panel: Panel, name: str) -> None:
        self.panel = panel
        self.name = name
        self.module = import_module(f".{name}", __package__)
        self.log = UnitLog()

    @property
    def units(self) -> dict[str, Context]:
        """Those that have not failed."""
        failed = self.panel.lost | self.log.failures
        return {name: each for name, each in self.panel.units.items() if name not in failed}

    def for_each(self, work: Callable[[Context], Findings | None]) -> dict[str, Findings]:
        found = {}
        refusals = []
        units = self.units
        for name, context in units.items():
            try:
                with self.log.of(name), context.scenario.blamed():
                    found[name] = work(context)
            except InputError as error:
                refusals.append(error)
                if self.name in _OF_ALL or len(refusals) == len(units):
                    raise refusals[0] from None
                self.log.failures[name] = str(error).removeprefix(f"{context.scenario.name}: ")
        return found

    def check(self) -> None:
        # A fault in a unit's own tables is bad input in any step.
        for name, context in self.units.items() if self.name != "data" else ():
            with self.log.of(name):
                _ = context.scenario.problem
        self.for_each(self.module.check)

    def compute(self) -> Findings:
        return self.gathered(self.for_each(getattr(self.module, self.name)))

    def gathered(self, found: Mapping[str, Findings], is_rest: bool = False) -> Findings:
        """What the units have `found`, as one. The `rest` of each is the rest of that."""
        self.log.failures |= {name: x.failure for name, x in found.items() if x.failure}
        failed = self.panel.lost | self.log.failures
        if not found:
            raise ComputationError(f"every unit failed. The first: {next(iter(failed.values()))}")
        units = {}
        for name in self.panel.units:
            said = self.log.messages(name)
            units[name] = found[name].summary.to_json(said) if name in found else {"warnings": said}
            units[name] |= {"failure": failed[name]} if name in failed else {}
        summary = PanelSummary(by=self.panel.table.by, units=units, failed=failed)
        tables = tables_by_unit(found)
        failure = "no unit converged." if set(found) <= set(failed) else None
        whole = self.completed(Findings(summary, tables, failure), found, is_rest)
        self.log.warn()
        if whole.failure or not any(each.rest for each in found.values()):
            return whole
        return Findings(whole.summary, whole.tables, rest=functools.partial(self._rest, found))

    def completed(self, whole: Findings, found: Mapping[str, Findings], is_rest: bool) -> Findings:
        """`whole`, with what this step says of all the units together."""
        return whole

    def _rest(self, found: Mapping[str, Findings]) -> Findings:
        complete = {}
        for name, first in found.items():
            complete[name] = Findings(first.summary, first.tables, first.failure)
            with self.log.of(name), self.panel.units[name].scenario.blamed():
                try:
                    complete[name] = first.rest() if first.rest else first
                except ComputationError as error:
                    warn_accuracy(f"Its {self.name} stands, but what follows it failed: {error}")
        return self.gathered(complete, is_rest=True)
