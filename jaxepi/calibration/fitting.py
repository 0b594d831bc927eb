"""Fitting a model to data."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import InputError, unknown, warn_accuracy
from ..models.base import AbstractModel
from ..models.flows import Initial
from ..models.parameters import AbstractProblem, ObservedProblem, Selection, as_problem, split_name
from ..numerics.arrays import require_count
from ..numerics.journal import Store
from ..numerics.loops import Progress, stage
from . import curvature
from .data import Data, as_data
from .likelihood import (
    AbstractLikelihood,
    Filtering,
    evaluate,
    placed_for,
    report_doubts,
    require_possible,
)
from .nuts import NUTS
from .objective import Objective, Target
from .penalty import Penalty, estimated_ratios, rescaled
from .pmcmc import PMCMC
from .posterior import AbstractSampler, Density
from .priors import AbstractPrior, PriorLike, by_entry, parse_priors
from .result import Fit, Fitted, central_interval, r0_of
from .schedule import Observed, Schedule, as_observations, schedule_for
from .space import Space
from .starts import best_points, from_warm_start
from .trajectory import Trajectory
from .uncertainty import DRAWS, Inference, from_maximum, from_posterior

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Setting = TypeVar("Setting")

_FEW_PARTICLES = 5
_FAR_START = 100.0
"""An estimate on a bound is infinite on the unconstrained scale, and starts from here."""
_TIME_MARGIN = 0.05
"""A time may pass the ends of the data by this share of their span, so that it can start on one."""


def fit(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    data: "Data | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray",
    observation: Observed | None,
    *,
    estimate: Sequence[str],
    key: PRNGKeyArray,
    likelihood: AbstractLikelihood | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    starts: int | None = None,
    steps: int | None = None,
    interval: str = "wald",
    sampler: NUTS | PMCMC | None = None,
    priors: Mapping[str, PriorLike] | None = None,
    penalise: bool = False,
    warm_start: Fit | None = None,
    replicates: int = 8,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Maximise the likelihood of `data` from several starts or, with `sampler`, draw a posterior.

    The same arguments give the same result. This function steers compiled code from the host,
    so unlike `log_likelihood` it cannot itself be traced.

    Args:
        model: a model, or a scenario's `problem`.
        initial: the state at the start of the data.
        data: a `Data`, or a pandas or xarray object indexed by time.
        observation: such as `NegativeBinomial("I", size=5)`, or a list with one per column.
            With a `problem`, `None` stands for its `[[observe]]` tables.
        estimate: paths to arrays: `"transmission"`, `"transmission[0, 1]"`, `"noise.sigma.I"`,
            `"initial.I"`, `"observation.size"`. With `[]`, the likelihood is only evaluated.
        key: for the starts, the filters and the draws.
        likelihood: `Trajectory()` by default, or a `ParticleFilter` or `KalmanFilter`.
        bounds: name → (low, high). Without them, a value that starts above zero stays so,
            and the time of a curve or an event stays within the data.
        starts: how many points to start the optimiser from. The first is the model as given.
        steps: of Adam and, for a particle filter, of the iterated filtering before it.
        interval: `"wald"` or `"profile"`.
        sampler: `NUTS()` draws a posterior, and `PMCMC()` does so with a particle filter.
        priors: name, or `"1/name"`, → text such as `"normal(2, 1)"`, or a
            scalar, continuous NumPyro distribution.
        penalise: maximise the log-likelihood plus the log density of the `priors`.
        warm_start: a fit of the same values to similar data. The search then begins there and at
            the model as given, and is much shorter.
        replicates: how many fresh particle filters give the reported likelihood.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of the work done.

    Returns:
        The estimates with their intervals, and the model at them.

    Example:
        ```python
        observation = jaxepi.Poisson("I")
        jaxepi.fit(model, initial, data, observation, estimate=["recovery"], key=key).interval
        ```
    """
    data = as_data(data)
    likelihood = likelihood or Trajectory()
    problem = _observed(model, initial, observation, data)
    _check(likelihood, interval, sampler, starts, steps, replicates)
    space, beliefs, schedule = prepare(problem, data, likelihood, estimate, bounds, priors)
    if priors and sampler is None and not penalise:
        warn_accuracy(
            "Priors are used only by NUTS and particle MCMC, or as penalties with penalise. This "
            "fit maximises the likelihood, within their range."
        )
    if penalise and not priors:
        raise InputError("penalise needs priors. Give some, or remove it.")
    setup = problem.setup()
    start_key, search_key, draw_key, final_key = jax.random.split(key, 4)
    suited = likelihood.suited(setup, schedule, len(space.labels))

    found = Inference.of_nothing()
    trace = None
    ratios = estimated_ratios(problem.ratio_names(), space, problem.values)
    with placed_for(likelihood, setup, schedule):
        if space.labels:
            objective = Objective(Target(problem, space, suited, schedule), search_key, checkpoint)
            entries = by_entry(beliefs, space.selection)
            # A sampler of filters can tune itself little, so it starts from the mode.
            from_mode = sampler is not None and sampler.stochastic
            if penalise or from_mode:
                objective.penalty = Penalty(space, entries, as_density=from_mode)
            longer = sampler is not None or interval == "profile"
            climbing, measuring, later = _stages(progress, suited.stochastic, longer)
            if warm_start is None:
                ascent = best_points(objective, start_key, starts, steps, climbing)
            else:
                ascent = from_warm_start(objective, _warm_point(space, warm_start), steps, climbing)
            trace = ascent.trace
            objective.penalty = dataclasses.replace(objective.penalty, ratios=ratios)
            top = curvature.finish(objective, rescaled(space, ratios, ascent.points[0]), measuring)
            objective.expect(1, None)
            if sampler is None:
                found = from_maximum(objective, top, interval, draw_key, later)
            else:
                target = Target(problem, space, likelihood.for_report(suited), schedule)
                density = Density(target, entries, ratios)
                found = from_posterior(objective, top, density, sampler, draw_key, later)
            problem = problem.updated(space.selection.put(problem.values, found.values))

        setup = problem.setup()
        final = likelihood.for_report(suited)
        filtering = evaluate(final, setup, schedule, final_key, replicates)
    report_doubts(filtering, final, setup, schedule)
    require_possible(filtering, data, likelihood)
    _warn_if_thin(filtering, data)
    fitted = Fitted(problem, space.selection, data, final, found.draws, found.proposal)
    r0 = float(r0_of(setup, problem.origin))
    uncertain = bool(space.labels) and np.isfinite(r0)
    return Fit(
        estimate=space.selection.split(found.values),
        interval=found.interval,
        converged=found.converged,
        filtering=filtering,
        fitted=fitted,
        r0=r0,
        r0_interval=central_interval(fitted.over_draws(r0_of, DRAWS)) if uncertain else None,
        trace=trace,
        profiles=found.profiles,
        posterior=found.posterior,
        unknowns=len(space.labels) - len(ratios),
    )


def _stages(progress: Progress | None, noisy: bool, longer: bool) -> list[Progress | None]:
    """The shares of the climb, of the curvature, and of profiles or a sampler if those follow."""
    middle = 0.45 if noisy else 0.9
    end = 0.3 if longer else 0.97
    edges = 0, middle * end, end, 0.97
    return [stage(progress, *pair) for pair in itertools.pairwise(edges)]


def _warm_point(space: Space, earlier: Fit) -> np.ndarray:
    selection = earlier.fitted.selection
    if selection.parts != space.selection.parts:
        raise InputError(
            f"warm_start estimated {list(selection.names)}. Give a fit of the same values."
        )
    z = space.start(earlier.fitted.problem.values)
    if np.isnan(z).any():
        raise InputError("warm_start lies outside the bounds. Give a fit with the same bounds.")
    return z.clip(-_FAR_START, _FAR_START)


def _observed(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    observation: Observed | None,
    data: Data,
) -> AbstractProblem:
    if not isinstance(model, AbstractProblem):
        return as_problem(model, initial, as_observations(observation), data.start)
    if observation:
        given = as_observations(observation)
        is_own = eqx.tree_equal(given, model.setup().observations)
        return model if is_own else ObservedProblem(model, given)
    problem = model.observed()
    if not problem.setup().observations:
        raise InputError(
            "nothing is observed. Add an [[observe]] table to the scenario, or give an observation"
            " such as jaxepi.Poisson('I')."
        )
    return problem


def prepare(
    problem: AbstractProblem,
    data: Data,
    likelihood: AbstractLikelihood,
    estimate: Sequence[str],
    bounds: Mapping[str, Sequence[float]] | None,
    priors: Mapping[str, PriorLike] | None,
) -> tuple[Space, dict[str, AbstractPrior], Schedule]:
    """Check these arguments of `fit` against each other, and lay them out. Nothing is solved."""
    setup = problem.setup()
    likelihood.check(setup.model, setup.initial)
    problem.require_variable(estimate)
    bounds = _of_estimated(_time_bounds(problem, data) | dict(bounds or {}), estimate, problem)
    beliefs = _of_estimated(parse_priors(priors or {}), estimate, problem)
    space = Space(estimate, problem.values, bounds, {n: p.support for n, p in beliefs.items()})
    schedule = schedule_for(setup, data, likelihood.step)
    likelihood.check_run(setup, schedule)
    return space, beliefs, schedule


def _time_bounds(problem: AbstractProblem, data: Data) -> dict[str, Sequence[float]]:
    """A time is no rate: steps in its logarithm would be far too long after a late start."""
    margin = _TIME_MARGIN * (data.times[-1] - data.start)
    bounds: dict[str, Sequence[float]] = {}
    for name in problem.time_names():
        times = np.append(problem.values[name], [data.start, data.times[-1]])
        bounds[name] = times.min() - margin, times.max() + margin
    return bounds


def _of_estimated(
    settings: Mapping[str, Setting], estimate: Sequence[str], problem: AbstractProblem
) -> dict[str, Setting]:
    """`settings`, less those of values that exist but are held fixed in this fit."""
    estimated = {whole for whole, _, _ in Selection(estimate, problem.values).parts}
    fixed = set(problem.values) - estimated
    return {name: value for name, value in settings.items() if split_name(name)[0] not in fixed}


def _warn_if_thin(filtering: Filtering, data: Data) -> None:
    if filtering.effective_size is None:
        return
    if (least := np.min(filtering.effective_size)) < _FEW_PARTICLES:
        row = data.rows[int(np.argmin(filtering.effective_size))]
        warn_accuracy(
            f"Only {least:.1f} particles carry the weight at {row}. Use more, or check that row."
        )


def _check(
    likelihood: AbstractLikelihood,
    interval: str,
    sampler: AbstractSampler | None,
    *counts: int | None,
) -> None:
    if interval not in ("wald", "profile"):
        raise unknown("interval", interval, ("wald", "profile"))
    for name, count in zip(("starts", "steps", "replicates"), counts, strict=True):
        require_count(name, 1 if count is None else count)
    if sampler is not None and sampler.stochastic != likelihood.stochastic:
        raise InputError(
            "NUTS needs a smooth likelihood: use the trajectory or the Kalman one, or PMCMC."
            if likelihood.stochastic
            else "PMCMC needs a particle filter: likelihood=jaxepi.ParticleFilter(particles, step)."
        )
