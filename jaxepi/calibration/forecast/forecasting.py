"""Forecasts from a fit, and Rₜ."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.likelihood import AbstractLikelihood
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.filters.trajectory import Trajectory
from jaxepi.calibration.result import Fit, Fitted
from jaxepi.equilibria.equation import stochastic_equation
from jaxepi.errors import InputError, warn_accuracy
from jaxepi.numerics.arrays import host_generator, require_positive
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.quantile_levels import HUB_LEVELS, LEVELS
from jaxepi.presenting import Drawn

from .samples import PredictiveSamples, jackknife_error
from .sampling import sample_predictions

Bands = dict[str, dict[float, np.ndarray]]
"""Column → level → one value per time."""
_SHUFFLE = 2**31
"""It is folded into the key. No parameter draw has so high a number."""


@dataclass(frozen=True, repr=False)
class Forecast(Drawn):
    """Predictive quantiles. `errors` are their Monte Carlo standard errors.

    Attributes:
        times: those of the rows that would follow the data.
        quantiles: column → level → one value per time.
        errors: shaped as `quantiles`.
        data: those that it continues.
        for_hubs: the same forecast at the 23 levels that forecast hubs take.
        samples: column → equally likely paths of new observations, as paths × times. They are in
            random order, and the same path has the same place in every column.
        complete: as in an observation, for each column whose newest rows were incomplete.
    """

    times: np.ndarray
    quantiles: dict[str, dict[float, np.ndarray]]
    errors: dict[str, dict[float, np.ndarray]]
    data: Data | None = None
    for_hubs: "Forecast | None" = None
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    complete: dict[str, tuple[float, ...]] = field(default_factory=dict)

    def first(self, count: int) -> "Forecast":
        """The same forecast at its first `count` times."""

        def cut(bands: Bands) -> Bands:
            return {
                name: {level: x[:count] for level, x in own.items()} for name, own in bands.items()
            }

        return replace(
            self,
            times=self.times[:count],
            quantiles=cut(self.quantiles),
            errors=cut(self.errors),
            for_hubs=self.for_hubs and self.for_hubs.first(count),
            samples={name: paths[:, :count] for name, paths in self.samples.items()},
        )

    def with_hub_levels(self) -> tuple[Bands, Bands]:
        """Its quantiles and their errors, at its own levels and at the hubs', in order."""
        other = self.for_hubs or self
        pairs = (self.quantiles, other.quantiles), (self.errors, other.errors)
        quantiles, errors = (
            {name: dict(sorted((own[name] | more[name]).items())) for name in own}
            for own, more in pairs
        )
        return quantiles, errors


def _fitted(fit: Fit | Fitted) -> Fitted:
    return fit.fitted if isinstance(fit, Fit) else fit


def is_random(fitted: Fitted, method: AbstractLikelihood) -> bool:
    """Whether the model has noise of its own when `method` runs it."""
    setup = fitted.problem.setup()
    whole = isinstance(method, ParticleFilter) and method.whole
    return whole or stochastic_equation(setup.model, setup.initial).random


def own_method(fitted: Fitted) -> AbstractLikelihood:
    """The fit's likelihood, as it is best run once for each of many parameter draws."""
    method = fitted.likelihood
    if not method.stochastic:
        return method
    if not is_random(fitted, method):
        return Trajectory()
    setup = fitted.problem.setup()
    return method.suited(setup, method.schedule(setup, fitted.data), 0)


def forecast_method(fitted: Fitted, process: ParticleFilter | None) -> AbstractLikelihood:
    """What carries the state to the last row, and the model's noise beyond it."""
    if not is_random(fitted, process or fitted.likelihood):
        return own_method(fitted)
    if process is None and not fitted.likelihood.uses_noise:
        raise InputError(
            "the model is random, which its fit did not simulate. Say how to do so: "
            "process=jaxepi.ParticleFilter(particles, step)."
        )
    return process or own_method(fitted)


def future_times(data: Data, horizon: float | np.ndarray) -> np.ndarray:
    """The times of the rows that would follow, up to `horizon` after the last."""
    if isinstance(horizon, np.ndarray) and horizon.ndim:
        if not len(horizon) or (np.diff(horizon, prepend=data.times[-1]) <= 0).any():
            raise InputError("the times of a forecast must increase, and follow the last row.")
        return horizon
    require_positive("horizon", horizon)

    clocks = [data.times[due] for due in data.due.values() if due.any() and data.own_times]
    last = data.times[-1]
    later = []
    for times in clocks or [data.times]:
        gap = float(np.median(np.diff(times) if len(times) > 1 else times - data.start))
        count = int((last - times[-1] + horizon) / gap + 1e-3) if gap > 0 else 0
        if not 1 <= count <= 100_000:
            raise InputError(
                f"horizon is {horizon:g}, and the rows are {gap:g} apart. Give a time that spans "
                "from one to 100,000 rows."
            )
        later.append(times[-1] + gap * np.arange(1, count + 1))
    # Two files' rows on one day may differ by rounding.
    every = np.sort(np.concatenate(later))
    return every[np.diff(np.maximum(every, last), prepend=last) > 1e-9 * horizon]


def forecast(
    fit: Fit | Fitted,
    horizon: float | np.ndarray,
    *,
    key: PRNGKeyArray,
    quantiles: Sequence[float] = LEVELS,
    process: ParticleFilter | None = None,
    progress: Progress | None = None,
) -> Forecast:
    """Predict the observed columns for `horizon` units of time past the last row.

    Paths start from the filtered state, and carry parameter, process and observation uncertainty.

    Args:
        fit: what `fit` returned.
        horizon: a length of time, or the times themselves as an array.
        key: the source of its random numbers, such as `jax.random.key(0)`.
        quantiles: the levels to report, from 0 to 1.
        process: the filter for the model's noise. By default it follows the fit's likelihood.
        progress: called with the share of the work done.

    Returns:
        Quantiles of each column at each future row.

    Example:
        ```python
        jaxepi.forecast(fitted, 10, key=key, process=process).quantiles["ill"][0.5]
        ```
    """
    fitted = _fitted(fit)
    times = future_times(fitted.data, horizon)
    method = forecast_method(fitted, process)
    if not is_random(fitted, method):
        warn_accuracy(
            "The model has no process noise, so its forecast assumes that nothing will ever "
            "differ from the fitted course, and its bands are likely too narrow. Let transmission "
            'drift, as a driver of the kind "log-ou", and fit with a filter.'
        )
    ahead = slice(-len(times), None)
    sampled = sample_predictions(
        fitted, fitted.data.extended(times), key, method, ahead=ahead, progress=progress
    )
    warn_if_thin(sampled, fitted)
    bands = _bands(sampled, sorted({*quantiles, *HUB_LEVELS}))

    def at(levels: Sequence[float]) -> list[Bands]:
        return [{name: {x: own[x] for x in levels} for name, own in each.items()} for each in bands]

    return Forecast(
        times,
        *at(quantiles),
        data=fitted.data,
        for_hubs=Forecast(times, *at(HUB_LEVELS), data=fitted.data),
        samples=sampled.paths(host_generator(jax.random.fold_in(key, _SHUFFLE))),
        complete={name: tuple(shares.tolist()) for name, shares in fitted.complete().items()},
    )


def _bands(sampled: PredictiveSamples, levels: Sequence[float]) -> tuple[Bands, Bands]:
    """The quantiles, and their errors."""
    found = {}
    errors = {}
    for name, samples in sampled.observed.items():
        found[name] = dict(zip(levels, sampled.quantiles(samples, levels), strict=True))
        spread = jackknife_error(sampled.without_each_block(samples, levels))
        errors[name] = dict(zip(levels, spread, strict=True))
    return found, errors


def warn_if_thin(sampled: PredictiveSamples, fitted: Fitted) -> None:
    if fitted.selection.names and sampled.independent < 12:
        warn_accuracy(
            f"In effect only {sampled.independent:.0f} parameter draws follow the data, so the "
            "bands understate parameter uncertainty. Use more particles, or draw a posterior."
        )


def reproduction_over_time(
    fit: Fit | Fitted,
    *,
    key: PRNGKeyArray,
    quantiles: Sequence[float] = LEVELS,
    process: ParticleFilter | None = None,
    smoothed: bool = False,
) -> dict[float, np.ndarray]:
    """Level → Rₜ at each row of the data, from the state and the parameter draws.

    Args:
        fit: what `fit` returned.
        key: the source of its random numbers, such as `jax.random.key(0)`.
        quantiles: the levels to report, from 0 to 1.
        process: a filter for the model's noise. By default it is the fit's own likelihood.
        smoothed: use the state given later rows too, and not only the rows up to each one.

    Returns:
        For each level, one value for each row.

    Example:
        ```python
        jaxepi.reproduction_over_time(fitted, key=key)[0.5]
        ```
    """
    fitted = _fitted(fit)
    method = own_method(fitted) if process is None else forecast_method(fitted, process)
    sampled = sample_predictions(fitted, fitted.data, key, method)
    warn_if_thin(sampled, fitted)
    samples = sampled.smoothed if smoothed else sampled.reproduction
    return dict(zip(quantiles, sampled.quantiles(samples, quantiles), strict=True))
