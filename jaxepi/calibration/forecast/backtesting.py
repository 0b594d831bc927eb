"""Backtests, which score forecasts of held-out data beside those of a baseline."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.result import Fit
from jaxepi.errors import InputError, note, warn_accuracy
from jaxepi.numerics.arrays import require_count, require_positive
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.quantile_levels import HUB_LEVELS
from jaxepi.presenting import Tabulated
from jaxepi.runtime.journal import Store

from .baseline import flat_forecast
from .forecasting import forecast_method, future_times
from .refit_warnings import RefitWarnings
from .samples import PredictiveSamples, jackknife_error
from .sampling import sample_predictions

_LEAST_ROWS = 4
"""Origins that are a set time apart stop where fewer rows than this would be left to fit."""
_BANDS = {0.5: (0.25, 0.75), 0.9: (0.05, 0.95)}


class Skill(NamedTuple):
    """Mean scores over some entries of a backtest, with their Monte Carlo standard errors.

    Attributes:
        score: the model's weighted interval score, in the units of the data.
        baseline: that of a forecast of no change.
        relative: `score` over `baseline`. Below 1, the model forecasts better.
        score_error: the error of `score`.
        relative_error: the error of `relative`.
    """

    score: float
    baseline: float
    relative: float
    score_error: float
    relative_error: float


@dataclass(frozen=True, repr=False)
class Backtest(Tabulated):
    """One entry for each origin, held-out row and column.

    Attributes:
        origin: the time of the last row that its fit was given.
        time: that of the held-out row.
        column: its column.
        observed: its value.
        score: the weighted interval score (Bracher et al., 2021). Lower is better.
        covered: nominal coverage → whether the central band held the observation.
        quantiles: level → the forecast, at the 23 levels of the forecast hubs.
        horizon: how many rows after its origin the entry lies.
        baseline: the score of a forecast of no change, whose spread is that of past changes.
        resampled: `score` with each of some blocks of the samples left out, on a first axis.
    """

    origin: np.ndarray
    time: np.ndarray
    column: np.ndarray
    observed: np.ndarray
    score: np.ndarray
    covered: dict[float, np.ndarray]
    quantiles: dict[float, np.ndarray]
    horizon: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    baseline: np.ndarray = field(default_factory=lambda: np.zeros(0))
    resampled: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def skill(self, column: str | None = None, horizon: int | None = None) -> Skill:
        """The mean scores of all the entries, or of those of one `column` or one `horizon`."""
        chosen = np.ones(len(self.score), bool)
        for given, entries in ((column, self.column), (horizon, self.horizon)):
            chosen &= given is None or entries == given
        if not chosen.any():
            raise InputError(
                f"the backtest has the columns {sorted(set(self.column.tolist()))} and the horizons"
                f" {sorted(set(self.horizon.tolist()))}. Choose among those."
            )
        score = float(self.score[chosen].mean())
        baseline = float(self.baseline[chosen].mean())
        error = float(jackknife_error(self.resampled[:, chosen].mean(axis=1)))
        scale = 1 / baseline if baseline > 0 else np.nan
        return Skill(score, baseline, score * scale, error, error * scale)


def weighted_interval_score(
    levels: Sequence[float], quantiles: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """For levels in symmetric pairs around the median, this is twice the mean pinball loss."""
    miss = observed - quantiles
    return 2 * np.mean(miss * (np.array(levels)[:, None] - (miss < 0)), axis=0)


def first_held_out(data: Data, ahead: int, origins: int, every: float | None) -> range:
    """For each origin, the first of the `ahead` rows that it is not given.

    With `every`, there are fewer than `origins` if the data are too short, and perhaps none.
    """
    require_count("origins", origins)
    last = len(data.times) - ahead
    if every is None:
        if origins * ahead > len(data.times) - 2:
            raise InputError(
                f"a backtest of {origins} × {ahead} rows leaves too few of the {len(data.times)} "
                "to fit. Use fewer origins, or a shorter horizon."
            )
        return range(last - (origins - 1) * ahead, last + 1, ahead)
    require_positive("the time between origins", every)
    gap = np.median(np.diff(data.times)) if len(data.times) > 1 else every
    stride = max(round(every / gap), 1)
    present = np.cumsum(~np.isnan(list(data.series.values())).all(axis=0))
    earliest = int(np.searchsorted(present, _LEAST_ROWS)) + 1
    possible = max((last - earliest) // stride + 1, 0)
    if possible < origins:
        note(f"The data are long enough for {possible} of the backtest's {origins} origins.")
    return range(last - (min(origins, possible) - 1) * stride, last + 1, stride)


class Origin(NamedTuple):
    """The `time` of a refit's last row, and when that row was `published`, if the data say."""

    time: float
    published: float | None

    def known(self, data: Data) -> Data:
        """`data` as they were known there."""
        then = data if self.published is None else data.as_published(self.published)
        return then.until(self.time)


def origins_of(data: Data, ahead: int, origins: int, every: float | None) -> dict[int, Origin]:
    """The origins by their first held-out row, as `first_held_out` chooses them.

    With publications, an origin is a row that was the newest in one of them, and the first such
    publication is what was known there.
    """
    if not data.publications:
        firsts = first_held_out(data, ahead, origins, every)
        return {first: Origin(float(data.times[first - 1]), None) for first in firsts}
    with warnings.catch_warnings(action="ignore"):
        stride = first_held_out(data, ahead, 1, every).step
    require_count("origins", origins)
    published = {}
    for time, then in reversed(data.publications.items()):
        published[int(np.abs(data.times - then.times[-1]).argmin()) + 1] = time
    chosen: list[int] = []
    for first in sorted(published, reverse=True):
        room = chosen[-1] - stride if chosen else len(data.times) - ahead
        if _LEAST_ROWS <= first <= room and len(chosen) < origins:
            chosen.append(first)
    if len(chosen) < origins:
        note(f"The publications are enough for {len(chosen)} of the backtest's {origins} origins.")
    return {x: Origin(float(data.times[x - 1]), published[x]) for x in reversed(chosen)}


def backtest(
    refit: Callable[..., Fit],
    data: Data,
    horizon: float | np.ndarray,
    origins: int = 1,
    *,
    key: PRNGKeyArray,
    every: float | None = None,
    warm: bool = False,
    process: ParticleFilter | None = None,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Hold out the last `origins` windows of length `horizon` in turn, refit, and score each.

    It warns where a forecast of no change scores better. A warning from the refits is given once,
    and says which of them raised it. Censored values are not scored. If the data have
    publications, each refit and its baseline get the values as they stood at the origin, and the
    scores are of the newest values.

    Args:
        refit: fits the model to the data it is given, in which later values are missing.
        data: the observations.
        horizon: how far each forecast reaches: a length of time, or the times themselves.
        origins: how many forecasts to make.
        key: the source of its random numbers, such as `jax.random.key(0)`.
        every: the time between origins. By default it is `horizon`, so that no windows overlap.
        warm: call `refit(data, previous)`, with the fit at the origin before or else `None`.
            `fit` takes that as its `warm_start`.
        process: as in `forecast`.
        checkpoint: a mapping that records the forecasts. Pass it again to resume.
        progress: called with the share of the origins done.

    Returns:
        A score for each origin, held-out row and column.

    Example:
        ```python
        print(jaxepi.backtest(refit, data, 5, origins=1, key=key, process=process))
        ```
    """
    later = future_times(data, horizon)

    def refit_at(origin: Origin, previous: Fit | None) -> Fit:
        return refit(origin.known(data), previous) if warm else refit(origin.known(data))

    chosen = origins_of(data, len(later), origins, every)
    return backtest_at(chosen, refit_at, data, later, key, process, checkpoint, progress)


def backtest_at(
    origins: Mapping[int, Origin],
    refit: Callable[[Origin, Fit | None], Fit],
    data: Data,
    later: np.ndarray,
    key: PRNGKeyArray,
    process: ParticleFilter | None,
    checkpoint: Store | None,
    progress: Progress | None,
) -> Backtest:
    """As `backtest`. `later` has the times of a forecast from the last row."""
    parts: list[Backtest | None] = []
    previous = None
    with RefitWarnings() as said:
        for number, (first, origin) in enumerate(origins.items()):
            rows = slice(first, first + len(later))
            with said.up_to(data.rows[first - 1]):
                previous = refit(origin, previous)
                fitted = previous.fitted
                # With the rows of a forecast, it shares that one's compilation.
                sampled = sample_predictions(
                    fitted,
                    fitted.data.extended(later),
                    jax.random.fold_in(key, number),
                    forecast_method(fitted, process),
                    ahead=rows,
                    checkpoint=checkpoint,
                )
            known = origin.known(data)
            parts += [_scored(sampled, data, known, name, rows) for name in sampled.observed]
            if progress:
                progress((number + 1) / len(origins))
    fields = [vars(part) for part in parts if part is not None]
    if not fields:
        raise InputError("no held-out value is known exactly, so there is nothing to score.")
    scored = Backtest(**jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *fields))
    for name in dict.fromkeys(scored.column.tolist()):
        if (skill := scored.skill(name)).score > skill.baseline:
            warn_accuracy(
                f"The forecasts of '{name}' lose to the baseline: they score {skill.score:,.4g}, "
                f"where assuming no change scores {skill.baseline:,.4g}, and lower is better. Do "
                "not rely on them. Let transmission drift, as the template flu-forecast does."
            )
    return scored


def _scored(
    sampled: PredictiveSamples, data: Data, known: Data, name: str, rows: slice
) -> Backtest | None:
    """One origin's entries for the column `name`, if it has values before and within `rows`."""
    values = data.series[name]
    upper = data.upper_limits(name)
    least, most = known.series[name], known.upper_limits(name)
    history = np.where(np.isfinite(most), (least + most) / 2, least)[: rows.start]
    past = np.flatnonzero(~np.isnan(history))
    ahead = np.flatnonzero(~np.isnan(values[rows]) & np.isnan(upper[rows]))
    if not (len(past) and len(ahead)):
        return None
    held_out = rows.start + ahead
    observed = values[held_out]
    usual_gap = np.median(np.diff(past)) if len(past) > 1 else 1
    steps = [max(round((row - past[-1]) / usual_gap), 1) for row in held_out]
    baseline = np.column_stack([flat_forecast(history[past], n, HUB_LEVELS) for n in steps])
    samples = sampled.observed[name][:, ahead]
    quantiles = sampled.quantiles(samples, HUB_LEVELS)
    at = dict(zip(HUB_LEVELS, quantiles, strict=True))
    score = partial(weighted_interval_score, HUB_LEVELS, observed=observed)
    return Backtest(
        origin=np.full(len(ahead), data.times[rows.start - 1]),
        time=data.times[held_out],
        column=np.full(len(ahead), name),
        observed=observed,
        score=score(quantiles),
        covered={
            nominal: (at[low] <= observed) & (observed <= at[high])
            for nominal, (low, high) in _BANDS.items()
        },
        quantiles=at,
        horizon=ahead + 1,
        baseline=score(baseline),
        resampled=np.array([score(x) for x in sampled.without_each_block(samples, HUB_LEVELS)]),
    )
