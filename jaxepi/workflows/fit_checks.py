"""What follows a fit's estimates: its bands over the data, Rₜ, and the checks of the model."""

import jax
import numpy as np

from jaxepi.calibration.forecast.checks import BAND_DRAWS, checks_of
from jaxepi.calibration.forecast.forecasting import own_method
from jaxepi.calibration.forecast.samples import PredictiveSamples
from jaxepi.calibration.forecast.sampling import sample_predictions
from jaxepi.calibration.result import Fit
from jaxepi.errors import ComputationError, warn_accuracy
from jaxepi.io.scenario import schema
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.summaries.base import Tables, timeline
from jaxepi.summaries.calibration import FitSummary, band_table, of_checks, residual_table

from .context import Context


def add_checks(context: Context, table: schema.Fit, found: Fit, summary: FitSummary) -> Tables:
    """Add the checks and Rₜ to a fit's `summary`, and return the tables that go with them."""
    key = jax.random.key(table.seed)
    sampled = _sampled(context, found, key) if table.bands else None
    checks = checks_of(found, sampled, key)
    summary.checks = of_checks(checks)
    if checks.faults:
        warn_accuracy(
            f"The model fits poorly. {' '.join(checks.faults)} Its intervals and forecasts are "
            "then not reliable. Check the observations' distribution, and try transmission that "
            "drifts, fitted with a filter, and whatever it lacks of a delay and a weekday effect."
        )
    if sampled is None:
        return {}
    summary.rt = _by_level(sampled.quantiles(sampled.reproduction, LEVELS))
    summary.rt_smoothed = _by_level(sampled.quantiles(sampled.smoothed, LEVELS))
    data = found.fitted.data
    return {
        "bands": band_table(data, sampled),
        "residuals": residual_table(checks, timeline(data.times, data.calendar)),
    }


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
