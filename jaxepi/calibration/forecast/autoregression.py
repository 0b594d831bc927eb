"""A benchmark without epidemiology: each value is drawn about a line through the ones before.

A mechanistic model that has a worse AIC explains the data less well than their own past does
(Wheeler, Rosengart, Jiang, Tan, Treutle and Ionides, 2024).
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats

_LEAST_VALUES = 8
_WEEK = 7
_IMPOSSIBLE = -1e6
"""What a value counts for, at most, where its chance underflows."""


class Benchmark(NamedTuple):
    """The maximum log-likelihood of one column, how many numbers were fitted, and its terms."""

    log_likelihood: float
    unknowns: int
    terms: np.ndarray

    @property
    def aic(self) -> float:
        return 2 * self.unknowns - 2 * self.log_likelihood


def benchmark(least: np.ndarray, most: np.ndarray, counts: bool) -> Benchmark | None:
    """The best of a few autoregressions, or `None` if there are too few values.

    Counts are negative binomial, and other values normal, or log-normal if all are positive. The
    mean follows the previous value, and may also follow the one seven before, for daily data.

    Args:
        least: the values that are not missing, in order.
        most: the upper limits of those that are censored, and NaN for the others.
    """
    if len(least) < _LEAST_VALUES:
        return None
    middle = np.where(np.isfinite(most) & np.isfinite(least), (least + most) / 2, least)
    middle = np.where(np.isfinite(middle), middle, most)
    laws = ["counts"] if counts else ["normal", "log-normal"][: 1 + bool((middle > 0).all())]
    lags = [(1,), (1, _WEEK)] if len(least) >= 4 * _WEEK else [(1,)]
    fits = [_fitted(least, most, middle, law, each) for law in laws for each in lags]
    return min(fits, key=lambda fit: fit.aic)


def _fitted(
    least: np.ndarray, most: np.ndarray, middle: np.ndarray, law: str, lags: tuple[int, ...]
) -> Benchmark:
    y = np.log(middle) if law == "log-normal" else middle
    scale = max(float(np.std(y)), 1e-9 * float(np.abs(y).max()), 1e-300)
    # The first value stands in for those before it, so it counts as one more unknown.
    earlier = np.column_stack([np.append(np.full(lag, y[0]), y[:-lag]) for lag in lags])
    exact = np.isnan(most)

    def terms(z: np.ndarray) -> np.ndarray:
        spread, level, *slopes = z
        if law == "counts":
            size = np.exp(spread)
            shape = size, size / (size + np.exp(level) + earlier @ np.exp(slopes))
            density = scipy.stats.nbinom.logpmf(least, *shape)
            below, upto = scipy.stats.nbinom.cdf([least - 1, most], *shape)
        else:
            mean = scale * level + earlier @ slopes
            sd = scale * np.exp(spread)
            family = scipy.stats.norm if law == "normal" else scipy.stats.lognorm
            shape = (mean, sd) if law == "normal" else (sd, 0, np.exp(mean))
            density = family.logpdf(least, *shape)
            below, upto = family.cdf([np.where(least == 0, -np.inf, least), most], *shape)
        chances = np.where(exact, density, np.log(upto - below))
        return np.fmax(chances, _IMPOSSIBLE)

    shares = np.full(len(lags), 0.9 / len(lags))
    if law == "counts":
        start = [1.0, np.log(0.1 * y.mean() + 0.1), *np.log(shares)]
    else:
        start = [-1.0, 0.1 * y.mean() / scale, *shares]
    bounds = [(-20, 15)] + [(-30, 30) if law == "counts" else (None, None)] * (len(start) - 1)
    with np.errstate(all="ignore"):
        search = functools.partial(
            scipy.optimize.minimize, lambda z: -terms(z).sum(), bounds=bounds
        )
        # Where counts are nearly Poisson, rounding ends the search by slopes too early.
        best = search(search(start, method="L-BFGS-B").x, method="Nelder-Mead")
        return Benchmark(-float(best.fun), unknowns=len(start) + 1, terms=terms(best.x))
