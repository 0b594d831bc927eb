"""Judging a fit: by how it predicts each row from those before, and beside a simple benchmark."""

from dataclasses import dataclass

import numpy as np
import scipy.stats
from jaxtyping import PRNGKeyArray

from jaxepi.calibration.data.schedule import columns_of
from jaxepi.calibration.result import Fit
from jaxepi.numerics.arrays import host_generator
from jaxepi.presenting import Drawn

from .autoregression import benchmark
from .forecasting import own_method
from .samples import PredictiveSamples
from .sampling import sample_predictions

BAND_DRAWS = 128
"""With fewer parameter draws, the ends of a 95% band would rest on one or two."""
_SIGNIFICANCE = 0.01
"""A sound model fails some test of its residuals about this often."""
_LEAST_RESIDUALS = 8
_MOST_LAGS = 7
_NOTABLE_CORRELATION = 0.25
"""In a long series any flaw is significant, but one below this explains under 7% of the rest."""
_CLEAR_AIC = 4.0
"""A smaller difference in AIC favours neither model."""


@dataclass(frozen=True)
class Residuals:
    """How one column's values fell within their predictions from the rows before.

    Attributes:
        scores: at each row, the normal score of the value's place in its prediction. Under the
            right model they are independent and standard normal. Ties are broken at random.
        coverage: 0.5 and 0.9 → the share of values within that central band.
        autocorrelation: of the scores one value apart, two apart, and so on up to seven.
        calibration_p: the Cramér–von Mises test of their law.
        independence_p: the Ljung–Box test of their autocorrelations.
    """

    scores: np.ndarray
    coverage: dict[float, float]
    autocorrelation: np.ndarray
    calibration_p: float
    independence_p: float


@dataclass(frozen=True, repr=False)
class FitChecks(Drawn):
    """What speaks for and against a fitted model.

    Attributes:
        aic: Akaike's criterion. Lower is better.
        aic_error: its Monte Carlo standard error. It is zero unless a particle filter gave it.
        benchmark_aic: that of an autoregression of each column. It is NaN for a short series.
        residuals: by column.
        faults: a sentence for each check that the model fails.
    """

    aic: float
    aic_error: float
    benchmark_aic: float
    residuals: dict[str, Residuals]
    faults: tuple[str, ...]


def check_fit(fit: Fit, *, key: PRNGKeyArray) -> FitChecks:
    """One-step predictive residuals, and AIC beside that of a model without epidemiology.

    Args:
        fit: what `fit` returned.
        key: for the samples of each prediction.

    Returns:
        The checks, with a sentence for each that fails.

    Example:
        ```python
        print(jaxepi.check_fit(fitted, key=key))
        ```
    """
    fitted = fit.fitted
    return checks_of(
        fit, sample_predictions(fitted, fitted.data, key, own_method(fitted), draws=BAND_DRAWS), key
    )


def checks_of(fit: Fit, sampled: PredictiveSamples | None, key: PRNGKeyArray) -> FitChecks:
    """The checks of `fit`. Without `sampled`, they have no residuals."""
    data = fit.fitted.data
    observations = fit.fitted.problem.setup().observations
    generator = host_generator(key)
    residuals = {}
    rival = 0.0
    lead = -np.asarray(fit.filtering.conditional, dtype=float)
    for observation, name in zip(observations, columns_of(observations, data), strict=True):
        least = data.series[name]
        most = data.upper_limits(name)
        present = ~np.isnan(least)
        found = benchmark(least[present], most[present], observation.counts)
        rival += np.nan if found is None else found.aic
        lead[present] += np.nan if found is None else found.terms
        if sampled is not None:
            places = _places(sampled.one_step[name], sampled.weights, least, most, generator)
            residuals[name] = _residuals(places)
    error = 2 * fit.log_likelihood_error
    faults = _faults(residuals)
    # By chance, the benchmark's lead varies as a sum of its leads at each row (Vuong, 1989).
    chance = 2 * np.sqrt(len(lead)) * lead.std() * scipy.stats.norm.isf(_SIGNIFICANCE)
    if fit.aic > rival + max(_CLEAR_AIC, chance) + 2 * np.nan_to_num(error):
        faults.append(
            f"A plain autoregression has the lower AIC, by {fit.aic - rival:,.1f}, so the data's "
            "own past predicts them better than the model does."
        )
    return FitChecks(fit.aic, error, rival, residuals, tuple(faults))


def _places(
    samples: np.ndarray,
    weights: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """The probability integral transform of each value, which is uniform under the right model."""
    weights = np.where(np.isfinite(samples), weights[:, None], 0)
    censored = ~np.isnan(most)
    below = (weights * (samples < np.where(censored & (least == 0), -np.inf, least))).sum(axis=0)
    upto = (weights * (samples <= np.where(censored, most, least))).sum(axis=0)
    total = weights.sum(axis=0)
    # The value counts as one more sample, which keeps its place inside the unit interval.
    own = total / len(samples)
    usable = ~np.isnan(least) & (total > 0)
    place = below + generator.uniform(size=len(least)) * (upto - below + own)
    return np.where(usable, place / np.where(usable, total + own, 1), np.nan)


def _residuals(places: np.ndarray) -> Residuals:
    scores = scipy.stats.norm.ppf(places)
    known = places[~np.isnan(places)]
    count = len(known)
    if count < _LEAST_RESIDUALS:
        return Residuals(scores, dict.fromkeys((0.5, 0.9), np.nan), np.zeros(0), np.nan, np.nan)
    centred = scores[~np.isnan(places)] - np.nanmean(scores)
    lags = np.arange(1, min(_MOST_LAGS, count // 5) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    return Residuals(
        scores=scores,
        coverage={level: float(np.mean(np.abs(known - 0.5) < level / 2)) for level in (0.5, 0.9)},
        autocorrelation=correlations,
        calibration_p=float(scipy.stats.cramervonmises(known, "uniform").pvalue),
        independence_p=float(scipy.stats.chi2.sf(statistic, len(lags))),
    )


def _faults(residuals: dict[str, Residuals]) -> list[str]:
    level = _SIGNIFICANCE / max(2 * len(residuals), 1)
    faults = []
    for name, each in residuals.items():
        if each.calibration_p < level:
            faults.append(
                f"Its predictions of '{name}' are not calibrated: their 50% and 90% bands hold "
                f"{each.coverage[0.5]:.0%} and {each.coverage[0.9]:.0%} of the values, and the "
                f"residuals' mean is {np.nanmean(each.scores):.2f}."
            )
        sizes = np.abs(each.autocorrelation)
        if each.independence_p < level and sizes.max() > _NOTABLE_CORRELATION:
            worst = sizes.argmax()
            faults.append(
                f"The residuals of '{name}' are correlated ({each.autocorrelation[worst]:.2f} at a "
                f"lag of {worst + 1}), so it misses a pattern in the data."
            )
    return faults
