"""What follows a fit's estimates: its bands over the data, Rₜ, and the checks of the model."""

import jax
import numpy as np

from jaxepi.calibration.forecast.checks import BAND_DRAWS, checks_of
from jaxepi.calibration.forecast.forecasting import own_method
from jaxepi.calibration.forecast.samples import PredictiveSamples
from jaxepi.calibration.forecast.sampling import sample_predictions
from jaxepi.calibration.observations.base import Poisson
from jaxepi.calibration.observations.binomial import Binomial
from jaxepi.calibration.posterior.prior_check import check_priors, without_prior
from jaxepi.calibration.result import Fit
from jaxepi.calibration.unknowns import unknowns_of
from jaxepi.errors import ComputationError, InputError, warn_accuracy
from jaxepi.io.scenario import schema
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.summaries.arviz import posterior_tables, prior_tables
from jaxepi.summaries.base import Tables, timeline
from jaxepi.summaries.calibration import (
    FitSummary,
    PriorSummary,
    band_table,
    of_checks,
    residual_table,
)

from .context import Context

_DAY = 86_400


def add_checks(context: Context, table: schema.Fit, found: Fit, summary: FitSummary) -> Tables:
    """Add the checks and Rₜ to a fit's `summary`, and return the tables that go with them."""
    key = jax.random.key(table.seed)
    sampled = _sampled(context, found, key) if table.bands else None
    checks = checks_of(found, sampled, key)
    summary.checks = of_checks(checks)
    if checks.faults:
        warn_accuracy(
            f"The model fits poorly. {' '.join(checks.faults)} Its intervals assume that it is "
            f"right. {_advice(context, found)}"
        )
    tables = _of_priors(context, table, found, summary)
    if found.posterior is not None:
        tables |= posterior_tables(found, key, context.progress("predictions"))
    if sampled is None:
        return tables
    summary.rt = _by_level(sampled.quantiles(sampled.reproduction, LEVELS))
    summary.rt_smoothed = _by_level(sampled.quantiles(sampled.smoothed, LEVELS))
    data = found.fitted.data
    return tables | {
        "bands": band_table(data, sampled),
        "residuals": residual_table(checks, timeline(data.times, data.calendar)),
    }


def _of_priors(context: Context, table: schema.Fit, found: Fit, summary: FitSummary) -> Tables:
    """The check of the priors, if it is asked for, or if a posterior has all that it needs."""
    fitted = found.fitted
    if not (table.prior_check or found.posterior):
        return {}
    problem = context.scenario.problem
    unknowns = unknowns_of(problem, fitted.data, table.estimate, table.bounds, table.prior)
    if not table.prior_check and without_prior(unknowns):
        return {}
    try:
        check = check_priors(
            problem,
            None,
            fitted.data,
            None,
            estimate=table.estimate,
            priors=table.prior,
            key=jax.random.key(table.seed),
            likelihood=fitted.likelihood,
            bounds=table.bounds,
        )
    except InputError as error:
        # The fit is done, and must not be lost for this.
        warn_accuracy(f"The priors were not checked, because {error}")
        return {}
    summary.prior_check = PriorSummary.copying(check)
    return prior_tables(check)


def _advice(context: Context, found: Fit) -> str:
    """What to try, of all that the model does not have yet."""
    document = context.scenario.document
    observations = found.fitted.problem.setup().observations
    data = found.fitted.data
    daily = data.calendar is not None and len(data.times) > 1
    daily = daily and np.median(np.diff(data.times)) * context.scenario.clock.seconds <= _DAY
    drifts = bool(document.driver or document.walk) and found.fitted.likelihood.uses_noise
    lacking = {
        "transmission that drifts, fitted with a filter": not drifts,
        "a distribution with a dispersion": any(
            type(x) in (Poisson, Binomial) for x in observations
        ),
        "a reporting delay": all(each.delay is None for each in observations),
        "a weekday effect": daily and all(each.weekday is None for each in observations),
        "wider priors": found.held_by_priors > 1,
    }
    ideas = "; ".join(idea for idea, lacks in lacking.items() if lacks)
    return f"{f'Try {ideas}. ' if ideas else ''}A backtest shows whether its forecasts suffer."


def _by_level(bands: np.ndarray) -> dict[float, np.ndarray] | None:
    return dict(zip(LEVELS, bands, strict=True)) if np.isfinite(bands).any() else None


def _sampled(context: Context, found: Fit, key: jax.Array) -> PredictiveSamples | None:
    fitted = found.fitted
    try:
        return sample_predictions(
            fitted,
            fitted.data,
            key,
            own_method(fitted),
            draws=BAND_DRAWS,
            checkpoint=context.checkpoint,
            progress=context.progress("bands"),
        )
    except ComputationError as error:
        warn_accuracy(f"There are no bands, residuals or Rₜ, because {error}")
        return None
