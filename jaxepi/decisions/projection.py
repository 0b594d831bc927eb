"""Plans compared over a fit's draws, on the same draws and the same noise."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.result import Fit
from jaxepi.errors import InputError, located, warn_accuracy
from jaxepi.models.model_problem import as_problem
from jaxepi.numerics.arrays import Numbers
from jaxepi.numerics.loops import Progress, stage
from jaxepi.presenting import Drawn
from jaxepi.runtime.journal import Store
from jaxepi.simulation.ensemble.comparison import Comparison, compare

from .courses import Course, courses_of
from .futures import Futures, futures_of
from .runs import Outcomes, SolverOptions, all_ends
from .variants import BASELINE, variant_of

_TIE = 1e-9
_ENDS = (0.025, 0.975)

Plans = Mapping[str, Mapping[str, Numbers]]
"""Each plan's name → the values that it sets."""
ByPath = Float[np.ndarray, "draws *shape paths"]


@dataclass(frozen=True)
class OverDraws:
    """An outcome, or the difference that a plan makes to it, over a fit's draws.

    Attributes:
        draws: how many.
        mean: over the draws and the paths.
        standard_error: of that mean, from sampling them. More of them shrink it.
        interval: holds the mean over the paths at 95% of the draws. This is the fit's uncertainty.
        predictive_interval: holds 95% of all the paths. It adds the model's own noise, and the
            uncertainty of any filtered state.
        chance_lowest: for a plan's outcome, the share of the draws at which no other plan has a
            lower mean. A tie is shared.
    """

    draws: int
    mean: np.ndarray
    standard_error: np.ndarray
    interval: np.ndarray
    predictive_interval: np.ndarray
    chance_lowest: np.ndarray | None = None


@dataclass(frozen=True, repr=False)
class Projection(Drawn):
    """What each plan leads to. The first is the `"baseline"`, in which nothing is changed.

    Attributes:
        outcomes: plan → name → the outcome over the draws.
        differences: the same for each other plan, less the baseline's on the same draw and path.
        at_estimate: the plans at the fitted values alone, with the bias of the step.
        times: those of the rows of the data, and of the rows that would follow.
        series: plan → each observed column, and `"infected"` → its course over those times.
        uncertainties: what the bands of the series hold, among `"parameters"`, `"state"` and
            `"noise"`.
        data: those of the fit.
    """

    outcomes: dict[str, dict[str, OverDraws]]
    differences: dict[str, dict[str, OverDraws]]
    at_estimate: Comparison
    times: np.ndarray
    series: dict[str, dict[str, Course]]
    uncertainties: list[str]
    data: Data


def project(
    fit: Fit,
    plans: Mapping[str, Mapping[str, Numbers]],
    times: Numbers,
    *,
    outcomes: Outcomes | None = None,
    draws: int = 200,
    paths: int = 256,
    key: PRNGKeyArray,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
    **options: Unpack[SolverOptions],
) -> Projection:
    """Compare plans over the uncertainty of a fit.

    Every plan runs at the same draws and on the same noise, so each difference is paired.

    Args:
        fit: what `fit` returned.
        plans: name → the values that it sets, named as in `fit`. What a plan sets stays so, even
            if it was estimated.
        times: the first is the start of the fit, or else its last row. Paths then go on from the
            filtered state, a plan acts from there, and the outcomes count from there.
        outcomes: as for `simulate`. For a scenario's fit they default to its own.
        draws: how many of the fit's draws to take.
        paths: at each draw, if the model is random.
        key: the source of its random numbers, such as `jax.random.key(0)`.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of the work that is done.
        options: the `step`, and any other of `SolverOptions`.

    Returns:
        Each plan's outcomes, their differences from the baseline, and the series over time.

    Example:
        ```python
        found = jaxepi.project(
            fitted, {"isolation": {"recovery": 0.3}}, [data.times[-1], 60],
            outcomes={"cases": jaxepi.FinalSize()}, draws=20, paths=8, step=0.5, key=key,
        )
        print(found.differences["isolation"]["cases"].interval)
        ```
    """
    if not isinstance(fit, Fit):
        raise InputError("a projection needs a fit. To compare plans without one, use compare.")
    fitted = fit.fitted
    problem = as_problem(fitted.problem, varied=[name for each in plans.values() for name in each])
    outcomes = problem.outcomes() if outcomes is None else outcomes
    if not (plans and outcomes):
        raise InputError("a projection needs a plan and an outcome. Give both.")
    end = float(np.asarray(times)[-1])
    variants = {BASELINE: problem}
    for name, changes in plans.items():
        with located(f"plans.{name}"):
            if name == BASELINE:
                raise InputError("that name is taken. Choose another.")
            variants[name] = variant_of(problem, changes, end)

    def futures(draws: int | None) -> Futures:
        return futures_of(
            problem,
            fitted,
            times,
            outcomes,
            draws=draws,
            paths=paths,
            key=key,
            options=options,
            checkpoint=checkpoint,
        )

    runs = futures(None).runs
    at_estimate = compare(
        variants,
        {},
        runs.times,
        outcomes=outcomes,
        paths=max(runs.paths, 2),
        key=key,
        resume=runs.resume,
        **runs.options,
    )
    drawn = futures(draws)
    levels, differences = plans_over_draws(drawn, plans, key, checkpoint, stage(progress, 0, 0.9))
    shown, series = plans_over_time(drawn, plans, key)
    if runs.resume is not None:
        warn_of_spent_plans(at_estimate)
    return Projection(
        outcomes=levels,
        differences=differences,
        at_estimate=at_estimate,
        times=shown,
        series=series,
        uncertainties=drawn.uncertainties(),
        data=fitted.data,
    )


def warn_of_spent_plans(found: Comparison) -> None:
    """From the filtered state on, a plan that acts only before it would seem to be useless."""
    for name, changes in found.differences.items():
        if not any(np.nan_to_num(np.asarray(each.values)).any() for each in changes.values()):
            warn_accuracy(
                f"The plan '{name}' changes no outcome. Paths go on from the last row, so what it"
                " does up to that time has no effect. Let it act later, or begin at the start."
            )


def outcomes_over_draws(
    futures: Futures, key: PRNGKeyArray, checkpoint: Store | None, progress: Progress | None
) -> dict[str, OverDraws]:
    return _over_draws(futures, _by_path(futures, key, checkpoint, progress))


def _by_path(
    futures: Futures, key: PRNGKeyArray, checkpoint: Store | None, progress: Progress | None
) -> dict[str, ByPath]:
    """Each outcome of each path. Every draw, and every call with this `key`, has the same noise."""
    ends = all_ends(futures.runs, futures.cases, key, checkpoint, progress)
    futures.runs.warn_of_faults(ends)
    return ends.outcomes


def plans_over_draws(
    futures: Futures,
    plans: Plans,
    key: PRNGKeyArray,
    checkpoint: Store | None,
    progress: Progress | None,
) -> tuple[dict[str, dict[str, OverDraws]], dict[str, dict[str, OverDraws]]]:
    """The outcomes of the baseline and of each plan, and each plan's differences."""
    every = {BASELINE: {}, **plans}
    found = {
        name: _by_path(
            futures.under(changes),
            key,
            checkpoint,
            stage(progress, at / len(every), (at + 1) / len(every)),
        )
        for at, (name, changes) in enumerate(every.items())
    }
    levels = {name: _over_draws(futures, each) for name, each in found.items()}
    for title in futures.runs.outcomes:
        means = np.array([_means(each[title]) for each in found.values()])
        lowest = np.isclose(means, np.fmin.reduce(means), rtol=_TIE, atol=0)
        chances = (lowest / np.maximum(lowest.sum(axis=0), 1)).mean(axis=1)
        for own, chance in zip(levels.values(), chances, strict=True):
            own[title] = replace(own[title], chance_lowest=chance)
    differences = {
        name: _over_draws(futures, {x: found[name][x] - old for x, old in found[BASELINE].items()})
        for name in plans
    }
    return levels, differences


def plans_over_time(
    futures: Futures, plans: Plans, key: PRNGKeyArray
) -> tuple[np.ndarray, dict[str, dict[str, Course]]]:
    """Some times, and the series at them under the baseline and under each plan."""
    times, baseline = courses_of(futures, key)
    others = {name: courses_of(futures.under(changes), key)[1] for name, changes in plans.items()}
    return times, {BASELINE: baseline, **others}


def _over_draws(futures: Futures, outcomes: Mapping[str, ByPath]) -> dict[str, OverDraws]:
    runs = futures.runs
    found = {}
    for name in runs.outcomes:
        found[name] = _summed_up(outcomes[name], runs.options.get("antithetic", False))
        if getattr(runs.outcomes[name], "event", False) and (runs.random or futures.draws):
            # As in Wilson's interval, a chance has an error even if no path had the event.
            least = 1 / (2 * (1 + max(runs.paths, futures.draws)))
            error = np.maximum(found[name].standard_error, least)
            found[name] = replace(found[name], standard_error=error)
    return found


def _means(values: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(values, axis=-1)


def _summed_up(values: ByPath, antithetic: bool) -> OverDraws:
    means = _means(values)
    # All draws share their noise, so its error shows in how each path does over all of them.
    noise = _means(np.moveaxis(values, 0, -1))
    noise = (noise[..., 0::2] + noise[..., 1::2]) / 2 if antithetic else noise
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return OverDraws(
            draws=len(means),
            mean=np.nanmean(means, axis=0),
            standard_error=np.hypot(_error(np.moveaxis(means, 0, -1)), _error(noise)),
            interval=np.moveaxis(np.nanquantile(means, _ENDS, axis=0), 0, -1),
            predictive_interval=np.moveaxis(np.nanquantile(values, _ENDS, axis=(0, -1)), 0, -1),
        )


def _error(samples: np.ndarray) -> np.ndarray:
    """That of the mean over the last axis. A lone sample is all there is, and so has none."""
    count = np.isfinite(samples).sum(axis=-1)
    return np.nanstd(samples, axis=-1) / np.sqrt(np.maximum(count - 1, 1))
