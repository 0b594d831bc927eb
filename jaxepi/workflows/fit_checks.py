"""What follows a fit's estimates: its bands over the data, Rₜ, and the checks of the model."""

import dataclasses

import jax
import numpy as np
import xarray as xr

from ..calibration.checks import BAND_DRAWS, FitChecks, checks_of
from ..calibration.forecasting import own_method
from ..calibration.predict import predict
from ..calibration.prediction import Prediction
from ..calibration.result import Fit
from ..errors import ComputationError, warn_accuracy
from ..io.scenario import schema
from ..numerics.levels import LEVELS
from .context import Context, Tables
from .summaries.calibration import ChecksSummary, FitSummary, ResidualsSummary


def add_checks(context: Context, table: schema.Fit, found: Fit, summary: FitSummary) -> Tables:
    """Complete the `summary` of what was `found`, and give the further tables."""
    key = jax.random.key(table.seed)
    sampled = _sampled(context, found, key) if table.bands else None
    checks = checks_of(found, sampled, key)
    summary.checks = _summary(checks)
    if checks.faults:
        warn_accuracy(
            f"The model fits poorly. {' '.join(checks.faults)} Its intervals and forecasts are "
            "then not reliable. Check the observations' distribution, and try transmission that "
            "drifts, fitted with a filter, and whatever it lacks of a delay and a weekday effect."
        )
    if sampled is None:
        return {}
    bands = _bands(found, sampled, context.timeline(found.fitted.data.times))
    for name in ("rt", "rt_smoothed"):
        rt = bands[name].to_numpy()
        setattr(
            summary, name, dict(zip(LEVELS, rt, strict=True)) if np.isfinite(rt).any() else None
        )
    scores = np.column_stack([each.scores for each in checks.residuals.values()])
    residuals = xr.Dataset({"residual": (("time", "column"), scores)}, bands["observed"].coords)
    return {"bands": bands, "residuals": residuals}


def _sampled(context: Context, found: Fit, key: jax.Array) -> Prediction | None:
    fitted = found.fitted
    try:
        return predict(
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


def _summary(checks: FitChecks) -> ChecksSummary:
    return ChecksSummary(
        aic=checks.aic,
        aic_error=checks.aic_error,
        benchmark_aic=checks.benchmark_aic,
        residuals={
            name: ResidualsSummary(**dataclasses.asdict(each))
            for name, each in checks.residuals.items()
        },
        faults=list(checks.faults),
    )


def bands_over_data(found: Fit, key: jax.Array, timeline: dict[str, object]) -> xr.Dataset:
    """The table from which a fit is drawn, with these labels of its times."""
    fitted = found.fitted
    sampled = predict(fitted, fitted.data, key, own_method(fitted), draws=BAND_DRAWS)
    return _bands(found, sampled, timeline)


def _bands(found: Fit, sampled: Prediction, timeline: dict[str, object]) -> xr.Dataset:
    """Rₜ, and the fit over the data: bands of the expected values and of new observations."""
    data = found.fitted.data
    names = list(sampled.observed)
    table = xr.Dataset(
        {"observed": (("time", "column"), np.column_stack([data.series[name] for name in names]))},
        timeline | {"level": list(LEVELS), "column": names},
    )
    if data.upper:
        limits = np.column_stack([data.upper_limits(name) for name in names])
        table["upper"] = ("time", "column"), limits
    for title, samples in (("expected", sampled.expected), ("predictive", sampled.observed)):
        bands = [sampled.quantiles(samples[name], LEVELS) for name in names]
        table[title] = ("level", "time", "column"), np.stack(bands, axis=-1)
    table["rt"] = ("level", "time"), sampled.quantiles(sampled.reproduction, LEVELS)
    table["rt_smoothed"] = ("level", "time"), sampled.quantiles(sampled.smoothed, LEVELS)
    return table
