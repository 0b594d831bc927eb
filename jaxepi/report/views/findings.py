"""Which record and which tables stand for each result of a Python function."""

import jax
import numpy as np

from jaxepi.analysis.attractors import Equilibria
from jaxepi.analysis.branching import Outbreak
from jaxepi.analysis.cycle import Cycle
from jaxepi.analysis.invasion import Invasions
from jaxepi.analysis.next_generation import Reproduction
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.evaluation import Filtering
from jaxepi.calibration.forecast.checks import BAND_DRAWS
from jaxepi.calibration.forecast.forecasting import Forecast, own_method, warn_if_thin
from jaxepi.calibration.forecast.sampling import sample_predictions
from jaxepi.calibration.panel.result import PanelFit
from jaxepi.calibration.posterior.base import Posterior
from jaxepi.calibration.posterior.prior_check import PriorCheck
from jaxepi.calibration.result import Fit
from jaxepi.decisions.control.result import Control
from jaxepi.decisions.projection import Projection
from jaxepi.decisions.sensitivity.analysis import GlobalSensitivity
from jaxepi.io.datasets import LabelledArrays
from jaxepi.models.status import reason_for
from jaxepi.simulation.ensemble.comparison import Comparison
from jaxepi.simulation.ensemble.summary import Ensemble
from jaxepi.stability.criteria.results import Threshold
from jaxepi.stability.explore.boundary import StabilityMap
from jaxepi.stability.explore.branches import Branches
from jaxepi.stability.explore.critical import CriticalValue
from jaxepi.stability.explore.dangerous import DangerousNoise
from jaxepi.stability.explore.design import Design
from jaxepi.stability.explore.sensitivity import Sensitivity
from jaxepi.stability.theorems import Condition
from jaxepi.stationary.result import StationaryLaw
from jaxepi.summaries import (
    arviz,
    calibration,
    data,
    decisions,
    ensembles,
    equilibria,
    forecasts,
    panels,
    sensitivity,
    stability,
    stationary,
)
from jaxepi.summaries.base import Findings, timeline
from jaxepi.summaries.equilibria import AnalyzeSummary
from jaxepi.summaries.stability import DangerousSummary, DesignSummary, ExploreSummary


def findings_of(result: object) -> Findings | None:
    """`result` as the command that computes its kind would report it. `None` if no command does."""
    match result:
        case Data():
            return data.of_data(result)
        case Fit():
            return calibration.of_fit(result)
        case PanelFit():
            return panels.of_panel_fit(result)
        case PriorCheck():
            summary = calibration.FitSummary.partial(
                prior_check=calibration.PriorSummary.copying(result)
            )
            return Findings(summary, arviz.prior_tables(result))
        case Filtering():
            return Findings(calibration.of_filtering(result))
        case Posterior():
            return _posterior(result)
        case Forecast():
            return forecasts.of_forecast(result)
        case Ensemble():
            return _ensemble(result)
        case Comparison():
            return ensembles.of_comparison(result)
        case Projection():
            return decisions.of_projection(result)
        case Control():
            return decisions.of_control(result)
        case GlobalSensitivity():
            return sensitivity.of_global_sensitivity(result)
        case StationaryLaw():
            return stationary.of_law(result)
        case Reproduction():
            reason = reason_for(result.status)
            return _analysis(r0=result.value, period=result.period, reason=reason)
        case Equilibria():
            reason = reason_for(result.disease_free.status)
            found = _analysis(reason=reason, bistable=result.bistable)
            equilibria.add_equilibria(found.summary, result)
            return found
        case Outbreak():
            reason = reason_for(result.status)
            return _analysis(reason=reason, **equilibria.of_outbreak(result, reason))
        case Cycle():
            found = equilibria.of_cycle(result)
            if reason := reason_for(result.status):
                return Findings(AnalyzeSummary.partial(reason=reason), found.tables)
            return found
        case Condition():
            return _analysis(conditions=[equilibria.of_condition(result)])
        case Threshold():
            return Findings(stability.of_threshold(result, reason_for(result.status)))
        case Sensitivity():
            summary = stability.of_threshold(result.threshold, reason_for(result.threshold.status))
            return Findings(summary, stability.add_ranking(summary, result.ranked))
        case StabilityMap():
            return stability.of_map(result)
        case Branches():
            return stability.of_branches(result)
        case Invasions():
            return _analysis(strains=equilibria.of_invasions(result))
        case CriticalValue():
            critical = {result.name: stability.of_critical(result)}
            return Findings(ExploreSummary.partial(critical=critical))
        case DangerousNoise():
            return Findings(ExploreSummary.partial(dangerous=DangerousSummary.copying(result)))
        case Design():
            return Findings(ExploreSummary.partial(design=DesignSummary.copying(result)))
    return None


def _analysis(**keys: object) -> Findings[AnalyzeSummary]:
    return Findings(AnalyzeSummary.partial(**keys))


def _ensemble(result: Ensemble) -> Findings:
    times = np.asarray(result.times)
    if not np.ndim(result.diverged):
        return ensembles.of_ensemble(result, times)
    # A sweep's result does not keep the values that were swept, so its points are numbered.
    points = {"point": np.arange(len(times))}
    return ensembles.of_sweep(result, points, timeline(times[0], None))


def _posterior(result: Posterior) -> Findings:
    draws = result.draws.items()
    summary = calibration.FitSummary.partial(
        converged=result.converged,
        estimate={name: x.mean(axis=(0, 1)) for name, x in draws},
        interval={
            name: np.moveaxis(np.quantile(x, [0.025, 0.975], (0, 1)), 0, -1) for name, x in draws
        },
    )
    return Findings(summary, calibration.add_posterior(summary, result))


def bands_of(result: Fit) -> LabelledArrays:
    """The fit over its data. It takes a pass for each of many draws, so only figures ask for it."""
    fitted = result.fitted
    key = jax.random.key(0)
    sampled = sample_predictions(fitted, fitted.data, key, own_method(fitted), draws=BAND_DRAWS)
    warn_if_thin(sampled, fitted)
    return calibration.band_table(fitted.data, sampled)
