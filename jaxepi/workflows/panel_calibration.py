"""The steps in which a panel's units act together: the fit, and the forecast for a hub."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.fitting import check_penalty
from jaxepi.calibration.forecast.backtesting import Origin
from jaxepi.calibration.panel.fitting import Options, fit_units
from jaxepi.calibration.panel.layout import Layout, Unit, lay_out
from jaxepi.calibration.panel.log import UnitLog
from jaxepi.calibration.panel.result import PanelFit
from jaxepi.calibration.posterior.prior_check import require_priors
from jaxepi.calibration.result import Fit
from jaxepi.errors import ComputationError, located, warn_accuracy
from jaxepi.models.selection import split_name
from jaxepi.numerics.loops import Progress
from jaxepi.summaries import panels
from jaxepi.summaries.base import Findings

from . import fit, forecast
from .panel import Panel, PanelStep

if TYPE_CHECKING:
    from .context import Context


def _layout(panel: Panel, data: Mapping[str, Data], log: UnitLog) -> Layout:
    first = panel.units[next(iter(data))]
    table = fit.effective_table(first)
    # After a saved fit, an override may have fixed a value that was tied.
    fixed = {split_name(x)[0] for x in fit.fit_table(first).estimate if x not in table.estimate}
    shared, pooled = (
        [name for name in names if split_name(name)[0] not in fixed]
        for names in (panel.table.shared, panel.table.pooled)
    )
    units = {name: Unit(panel.units[name].scenario.problem, own) for name, own in data.items()}
    likelihood = fit.likelihood_of(first)
    with located("fit"):
        return lay_out(
            units, likelihood, table.estimate, (shared, pooled), table.bounds, table.prior, log
        )


def _options(context: "Context", earlier: PanelFit | None, progress: Progress | None) -> Options:
    table = fit.effective_table(context)
    return Options(
        key=jax.random.key(table.seed),
        likelihood=fit.likelihood_of(context),
        starts=table.starts,
        steps=table.steps,
        interval=table.interval,
        sampler=fit.sampler_of(table),
        penalise=table.penalise and bool(table.prior),
        warm_start=earlier,
        replicates=table.replicates,
        checkpoint=context.checkpoint,
        progress=progress,
    )


class PanelFitting(PanelStep):
    """One fit for all the units. Each then gets the findings of a fit of its own."""

    layout: Layout
    found: PanelFit

    def check(self) -> None:
        data = {}
        for name, context in self.units.items():
            with self.log.of(name):
                data[name] = context.scenario.data
        first = self.panel.units[next(iter(data))]
        fit.check_method(first)
        table = fit.fit_table(first)
        check_penalty(bool(table.prior), table.penalise, fit.sampler_of(table))
        fit.warn_of_ignored_noise(first)
        self.layout = _layout(self.panel, data, self.log)
        if table.prior_check:
            require_priors(self.layout.unknowns)

    def compute(self) -> Findings:
        first = self.panel.units[next(iter(self.layout.units))]
        with located("fit"):
            options = _options(first, None, self.panel.context.progress("fit"))
            self.found = fit_units(self.layout, options, self.log)
        findings = {}
        for name, own in self.found.units.items():
            with self.log.of(name):
                findings[name] = fit.findings_of(self.panel.units[name], own)
        if absent := len(self.panel.units) - len(findings):
            warn_accuracy(f"The panel's log-likelihood leaves out {absent} unit(s) without a fit.")
        whole = self.gathered(findings)
        self.panel.lost |= self.log.failures
        return whole

    def completed(self, whole: Findings, found: Mapping[str, Findings], is_rest: bool) -> Findings:
        summary = whole.summary
        first = next(iter(found.values())).summary
        summary.update(method=first.method, interval_method=first.interval_method)
        panels.add_common(summary, whole.tables, self.found)
        if is_rest:
            checks = {name: each.summary.checks for name, each in found.items()}
            summary.poor_fits = [name for name, each in checks.items() if each and each.faults]
        failure = "the fit did not converge." if self.found.converged is False else whole.failure
        return Findings(summary, whole.tables, failure)


class PanelForecasting(PanelStep):
    """A forecast for each unit up to one date, and one file for a hub."""

    def check(self) -> None:
        self._refits: dict[Origin, tuple[PanelFit, UnitLog]] = {}
        last = max(context.scenario.data.times[-1] for context in self.units.values())
        for name, context in self.units.items():
            context.last_row = float(last)
            context.refit = lambda origin, _, name=name: self._refit(name, origin)
        super().check()

    def _refit(self, name: str, origin: Origin) -> Fit:
        """One unit's fit at `origin`. The first to ask has the whole panel fitted there."""
        if origin not in self._refits:
            log = UnitLog()
            data = {unit: origin.known(each.scenario.data) for unit, each in self.units.items()}
            before = [each for each in self._refits if each.time < origin.time]
            earlier = self._refits[max(before)][0] if before else None
            options = _options(self.panel.units[name], earlier, None)
            self._refits[origin] = fit_units(_layout(self.panel, data, log), options, log), log
        found, log = self._refits[origin]
        for text, category in log.warnings[name]:
            warnings.warn(text, category, stacklevel=1)
        if name not in found.units:
            raise ComputationError(log.failures[name])
        return found.units[name]

    def completed(self, whole: Findings, found: Mapping[str, Findings], is_rest: bool) -> Findings:
        summary = whole.summary
        tables = {title: x for title, x in whole.tables.items() if title != "hub"}
        contexts = [self.panel.units[name] for name in found]
        summary.submission, tables["submission"] = forecast.submission(
            contexts, list(found.values())
        )
        scored = [each.summary.backtest for each in found.values() if each.summary.backtest]
        if is_rest:
            summary.backtest = panels.of_backtests(scored) if scored else None
        return Findings(summary, tables, whole.failure)


STEPS = {"fit": PanelFitting, "forecast": PanelForecasting}
