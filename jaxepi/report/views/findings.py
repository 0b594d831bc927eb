"""Which record and which tables stand for each result of a Python function."""

import dataclasses
import functools

import jax
import numpy as np

from jaxepi.analysis.attractors import Equilibria
from jaxepi.analysis.branching import Outbreak
from jaxepi.analysis.cycle import Cycle
from jaxepi.analysis.next_generation import Reproduction
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.likelihood import Filtering
from jaxepi.calibration.forecast.checks import BAND_DRAWS
from jaxepi.calibration.forecast.forecasting import Forecast, own_method, warn_if_thin
from jaxepi.calibration.forecast.sampling import sample_predictions
from jaxepi.calibration.posterior.base import Posterior
from jaxepi.calibration.result import Fit
from jaxepi.io.datasets import LabelledArrays
from jaxepi.models.status import Status, is_among, reason_for
from jaxepi.simulation.ensemble.comparison import Comparison
from jaxepi.simulation.ensemble.summary import Ensemble
from jaxepi.stability.criteria.results import Threshold
from jaxepi.stability.explore.boundary import StabilityMap
from jaxepi.stability.explore.critical import CriticalValue
from jaxepi.stability.explore.dangerous import DangerousNoise
from jaxepi.stability.explore.design import Design
from jaxepi.stability.explore.sensitivity import Sensitivity
from jaxepi.stability.theorems import Condition
from jaxepi.stationary.result import StationaryLaw
from jaxepi.summaries import (
    calibration,
    data,
    ensembles,
    equilibria,
    forecasts,
    stability,
    stationary,
)
from jaxepi.summaries.base import Findings, timeline
from jaxepi.summaries.equilibria import AnalyzeSummary
from jaxepi.summaries.stability import DangerousSummary, DesignSummary, ExploreSummary


@functools.singledispatch
def findings_of(result: object) -> Findings | None:
    """As the command that computes such a result would report it. `None` if no command does."""
    return None


findings_of.register(Data, data.of_data)
findings_of.register(Fit, calibration.of_fit)
findings_of.register(Forecast, forecasts.of_forecast)
findings_of.register(Comparison, ensembles.of_comparison)
findings_of.register(StationaryLaw, stationary.of_law)
findings_of.register(StabilityMap, stability.of_map)


@findings_of.register
def _(result: Ensemble) -> Findings:
    times = np.asarray(result.times)
    if not np.ndim(result.diverged):
        return ensembles.of_ensemble(result, times)
    points = {"point": np.arange(len(times))}
    return ensembles.of_sweep(result, points, timeline(times[0], None))


@findings_of.register
def _(result: Filtering) -> Findings:
    return Findings(calibration.of_filtering(result))


@findings_of.register
def _(result: Posterior) -> Findings:
    draws = result.draws.items()
    summary = calibration.FitSummary.partial(
        converged=result.converged,
        estimate={name: x.mean(axis=(0, 1)) for name, x in draws},
        interval={
            name: np.moveaxis(np.quantile(x, [0.025, 0.975], (0, 1)), 0, -1) for name, x in draws
        },
    )
    return Findings(summary, calibration.with_posterior(summary, result))


@findings_of.register
def _(result: Reproduction) -> Findings:
    reason = reason_for(result.status)
    return Findings(AnalyzeSummary.partial(r0=result.value, period=result.period, reason=reason))


@findings_of.register
def _(result: Equilibria) -> Findings:
    free = result.disease_free
    endemic = sorted(map(equilibria.of_equilibrium, result.endemic), key=lambda x: not x.stable)
    summary = AnalyzeSummary.partial(reason=reason_for(free.status), bistable=result.bistable)
    if free.found:
        summary.update(
            disease_free=free.labels.plain(free.state),
            disease_free_stable=bool(free.stable),
            disease_free_root=equilibria.of_root(free),
        )
    if endemic and endemic[0].stable:
        first = endemic.pop(0)
        summary.update(endemic=first.state, endemic_root=first.root)
    summary.other_endemic = endemic
    return Findings(summary)


@findings_of.register
def _(result: Outbreak) -> Findings:
    reason = reason_for(result.status)
    return Findings(AnalyzeSummary.partial(reason=reason, **equilibria.of_outbreak(result, reason)))


@findings_of.register
def _(result: Cycle) -> Findings:
    found = equilibria.of_cycle(result)
    if reason := reason_for(result.status):
        return dataclasses.replace(found, summary=AnalyzeSummary.partial(reason=reason))
    return found


@findings_of.register
def _(result: Condition) -> Findings:
    return Findings(AnalyzeSummary.partial(conditions=[equilibria.of_condition(result)]))


@findings_of.register
def _(result: Threshold) -> Findings:
    settled = not is_among(result.status, Status.not_converged)
    return Findings(stability.of_threshold(result, reason_for(result.status), settled))


@findings_of.register
def _(result: Sensitivity) -> Findings:
    found = findings_of(result.threshold)
    assert found is not None
    return Findings(found.summary, stability.with_ranking(found.summary, result.ranked))


@findings_of.register
def _(result: CriticalValue) -> Findings:
    return Findings(ExploreSummary.partial(critical={result.name: stability.of_critical(result)}))


@findings_of.register
def _(result: DangerousNoise) -> Findings:
    return Findings(ExploreSummary.partial(dangerous=DangerousSummary.copying(result)))


@findings_of.register
def _(result: Design) -> Findings:
    return Findings(ExploreSummary.partial(design=DesignSummary.copying(result)))


def bands_of(result: Fit) -> LabelledArrays:
    """The fit over its data. It takes a pass for each of many draws, so only figures ask for it."""
    fitted = result.fitted
    key = jax.random.key(0)
    sampled = sample_predictions(fitted, fitted.data, key, own_method(fitted), draws=BAND_DRAWS)
    warn_if_thin(sampled, fitted)
    return calibration.band_table(fitted.data, sampled)
