"""Fitting a model to data."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError, unknown, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import require_count
from jaxepi.numerics.loops import Progress, stage
from jaxepi.runtime.journal import Store

from .data.schedule import Observed, Schedule
from .data.series import Data, as_data
from .filters.evaluation import (
    Filtering,
    evaluate,
    observed_problem,
    report_doubts,
    require_possible,
)
from .filters.likelihood import AbstractLikelihood, placed_for
from .filters.step_bias import at_half_step, for_any_step, step_change
from .filters.trajectory import Trajectory
from .optimise.curvature import Maximum, finish
from .optimise.objective import Objective
from .optimise.penalty import Penalty, rescaled
from .optimise.space import Space
from .optimise.starts import Search, checked_at, climb, starting_points
from .optimise.target import Target
from .posterior.base import AbstractSampler, Density
from .posterior.nuts import NUTS
from .posterior.pmcmc import PMCMC
from .posterior.priors import PriorLike
from .result import Fit, Fitted, central_interval, r0_of
from .uncertainty import DRAWS, NOTHING_ESTIMATED, Inference, from_maximum, from_posterior
from .unknowns import Unknowns, unknowns_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_FAR_START = 100.0
"""An estimate on a bound is infinite on the unconstrained scale, and starts from here."""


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
    optimiser: optax.GradientTransformation | None = None,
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
        estimate: paths to values: `"transmission"`, `"transmission[0, 1]"`, `"noise.sigma.I"`,
            `"initial.I"`, `"observation.size"`. A path to a module, such as `"net"`, stands for
            all the arrays in it. With `[]`, the likelihood is only evaluated.
        key: for the starts, the filters and the draws.
        likelihood: `Trajectory()` by default, or a `ParticleFilter` or `KalmanFilter`.
        bounds: name → (low, high). Without them, a value that starts above zero stays so,
            unless it is a weight of a network, and the time of a curve or an event stays within
            the data.
        starts: how many points to start the optimiser from. The first is the model as given.
        steps: of the optimiser and, for a particle filter, of the iterated filtering before it.
        optimiser: one of Optax's, such as `optax.adam(0.01)`, in place of the default Adam. It
            works on the unconstrained scale, and BFGS still follows it where that can.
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
    problem = observed_problem(model, initial, observation, data, varied=estimate)
    check_options(likelihood, interval, sampler, starts, steps, replicates)
    unknowns, schedule = prepare(problem, data, likelihood, estimate, bounds, priors)
    check_penalty(bool(priors), penalise, sampler)
    space = unknowns.space
    setup = problem.setup()
    start_key, search_key, draw_key, final_key = jax.random.split(key, 4)
    suited = likelihood.suited(setup, schedule, len(space.labels))
    target = Target(problem, space, suited, schedule)
    for_report = likelihood.for_report(suited)
    climbing, measuring, later = stages(progress, suited.stochastic, sampler, interval)
    found = NOTHING_ESTIMATED
    trace = None
    with placed_for(likelihood, setup, schedule):
        if space.labels:
            search = Search(starts, steps, optimiser, warm_start and warm_point(space, warm_start))
            points = starting_points(target, search, start_key)
            penalty = penalty_for(unknowns, penalise, sampler)
            objective = Objective.of([target], penalty, search_key, checkpoint)
            objective = checked_at(objective, points, search)
            ascent = climb(objective, points, search, climbing)
            trace = ascent.trace
            objective, top = _at_the_top(objective, unknowns, ascent.points[0], measuring)
            if sampler is None:
                profiled = range(len(space.labels) if interval == "profile" else 0)
                found = from_maximum(objective, top, profiled, draw_key, later)
            else:
                sampled = dataclasses.replace(target, likelihood=for_report.for_sampler())
                density = Density(sampled, unknowns.priors, unknowns.ratios)
                found = from_posterior(objective, top, density, sampler, draw_key, later)
        best = problem.updated(space.selection.put(problem.values, found.values))
        run = functools.partial(
            evaluate, for_report, best.setup(), key=final_key, replicates=replicates
        )
        filtering = run(for_any_step(schedule))
        finer = None if warm_start else at_half_step(for_report, best.setup(), schedule, data)
        halved = None if finer is None else run(finer)
    fitted = Fitted(best, space.selection, data, for_report, found.draws, found.proposal)
    result = concluded(fitted, schedule, unknowns, found, filtering, trace)
    if halved is None:
        return result
    return dataclasses.replace(result, step_change=step_change(for_report, filtering, halved))


def prepare(
    problem: AbstractProblem,
    data: Data,
    likelihood: AbstractLikelihood,
    estimate: Sequence[str],
    bounds: Mapping[str, Sequence[float]] | None,
    priors: Mapping[str, PriorLike] | None,
) -> tuple[Unknowns, Schedule]:
    """Lay out the unknowns and the data, and make every check that needs nothing solved."""
    setup = problem.setup()
    likelihood.check(setup.model, setup.initial)
    unknowns = unknowns_of(problem, data, estimate, bounds, priors)
    schedule = likelihood.schedule(setup, data)
    likelihood.check_run(setup, schedule)
    return unknowns, schedule


def penalty_for(unknowns: Unknowns, penalise: bool, sampler: AbstractSampler | None) -> Penalty:
    # A sampler starts from the posterior's mode, with the curvature there as its first scale.
    from_mode = sampler is not None
    priors = unknowns.priors if penalise or from_mode else (None,) * len(unknowns.priors)
    return Penalty(unknowns.space, priors, as_density=from_mode)


def _at_the_top(
    objective: Objective, unknowns: Unknowns, z: np.ndarray, progress: Progress | None
) -> tuple[Objective, Maximum]:
    """The maximum near `z`, and the objective whose maximum it is.

    Values that count only in proportion leave a flat direction. That does the climb no harm, but
    the curvature needs their mean to be held at 1.
    """
    penalty = dataclasses.replace(objective.penalty, ratios=unknowns.ratios)
    held = dataclasses.replace(objective, penalty=penalty)
    return held, finish(held, rescaled(unknowns.space, unknowns.ratios, z), progress)


def concluded(
    fitted: Fitted,
    schedule: Schedule,
    unknowns: Unknowns,
    found: Inference,
    filtering: Filtering,
    trace: np.ndarray | None,
) -> Fit:
    setup = fitted.problem.setup()
    report_doubts(filtering, fitted.likelihood, setup, schedule, fitted.data, of_fit=True)
    require_possible(filtering, fitted.data, fitted.likelihood)
    r0 = float(r0_of(setup, fitted.problem.origin))
    # Normal draws of a network's weights leave its valley, so they say nothing of its output.
    drawn_soundly = found.posterior is not None or not unknowns.space.weights
    uncertain = fitted.selection.size and np.isfinite(r0) and drawn_soundly
    return Fit(
        estimate=fitted.selection.split(found.values),
        interval=found.interval,
        converged=found.converged,
        filtering=filtering,
        fitted=fitted,
        r0=r0,
        r0_interval=central_interval(fitted.over_draws(r0_of, DRAWS)) if uncertain else None,
        trace=trace,
        profiles=found.profiles,
        posterior=found.posterior,
        unknowns=fitted.selection.size - len(unknowns.ratios),
        held_by_priors=found.held_by_priors,
    )


def stages(
    progress: Progress | None, noisy: bool, sampler: AbstractSampler | None, interval: str
) -> list[Progress | None]:
    """The shares of the climb, of the curvature, and of profiles or a sampler if those follow."""
    middle = 0.45 if noisy else 0.9
    end = 0.3 if sampler is not None or interval == "profile" else 0.97
    edges = 0, middle * end, end, 0.97
    return [stage(progress, *pair) for pair in itertools.pairwise(edges)]


def warm_point(space: Space, earlier: Fit) -> np.ndarray:
    selection = earlier.fitted.selection
    if selection.parts != space.selection.parts:
        raise InputError(
            f"warm_start estimated {list(selection.names)}. Give a fit of the same values."
        )
    z = space.start(earlier.fitted.problem.values)
    if np.isnan(z).any():
        raise InputError("warm_start lies outside the bounds. Give a fit with the same bounds.")
    return z.clip(-_FAR_START, _FAR_START)


def check_penalty(given: bool, penalise: bool, sampler: AbstractSampler | None) -> None:
    if penalise and not given:
        raise InputError("penalise needs priors. Give some, or remove it.")
    if given and sampler is None and not penalise:
        warn_accuracy(
            "Priors are used only by NUTS and particle MCMC, or as penalties with penalise. This "
            "fit maximises the likelihood, within their range."
        )


def check_options(
    likelihood: AbstractLikelihood,
    interval: str,
    sampler: AbstractSampler | None,
    *counts: int | None,
) -> None:
    if interval not in ("wald", "profile"):
        raise unknown("interval", interval, ("wald", "profile"))
    for name, count in zip(("starts", "steps", "replicates"), counts, strict=True):
        require_count(name, 1 if count is None else count)
    if isinstance(sampler, PMCMC) and getattr(likelihood, "blocks", None):
        raise InputError(
            "particle MCMC needs an unbiased likelihood, which a filter with blocks does not give."
            " Maximise it with the particle method, or remove blocks."
        )
    if sampler is not None and sampler.stochastic != likelihood.stochastic:
        raise InputError(
            "NUTS needs a smooth likelihood: use the trajectory or the Kalman one, or PMCMC."
            if likelihood.stochastic
            else "PMCMC needs a particle filter: likelihood=jaxepi.ParticleFilter(particles, step)."
        )
