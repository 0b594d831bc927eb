"""Fitting a model to data."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import InputError, unknown, warn_accuracy
from ..models.base import AbstractModel
from ..models.parameters import AbstractProblem, Selection, as_problem, split_name
from ..numerics.arrays import host_generator, require_count
from ..numerics.journal import Store
from ..numerics.loops import Progress, stage
from . import curvature
from .data import as_data
from .iterated import iterate_filters
from .likelihood import AbstractLikelihood, evaluate, require_possible
from .objective import IMPOSSIBLE_ROW, Objective, Target
from .optimisation import Ascent, ascend, polish
from .posterior import NUTS, sample
from .priors import PriorLike, by_entry, parse_priors
from .profile import profile
from .result import Fit, Fitted, central_interval, r0_of
from .schedule import as_observations, schedule_for
from .space import Space
from .trajectory import Trajectory

_DRAWS = 1000
_Z95 = 1.959963984540054


def fit(
    model: AbstractModel | AbstractProblem,
    initial: Mapping[str, Any] | None,
    data: Any,
    observation: Any,
    *,
    estimate: Sequence[str],
    key: PRNGKeyArray,
    likelihood: AbstractLikelihood | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    starts: int | None = None,
    steps: int | None = None,
    interval: str = "wald",
    sampler: NUTS | None = None,
    priors: Mapping[str, PriorLike] | None = None,
    replicates: int = 8,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Maximise the likelihood of `data` from several starts or, with `sampler`, draw a posterior.

    The same arguments give the same result. This function steers compiled code from the host,
    so unlike `log_likelihood` it cannot itself be traced.

    Args:
        data: a `Data`, or a pandas or xarray object indexed by time.
        observation: such as `NegativeBinomial("I", size=5)`, or a list with one per column.
        estimate: paths to arrays: `"transmission"`, `"transmission[0, 1]"`, `"noise.sigma.I"`,
            `"initial.I"`, `"observation.size"`. With `[]`, the likelihood is only evaluated.
        likelihood: `Trajectory()` by default, or a `ParticleFilter` or `KalmanFilter`.
        bounds: name → (low, high). Without them, a value that starts above zero stays so.
        starts: how many points to climb from. The first is the model as given.
        steps: of Adam and, for a particle filter, of the iterated filtering before it.
        interval: `"wald"` or `"profile"`.
        priors: for `sampler`: name, or `"1/name"`, → text such as `"normal(2, 1)"`, or a
            scalar, continuous NumPyro distribution.
        replicates: how many fresh particle filters give the reported likelihood.
        checkpoint: a mapping that records the work. Pass it again to resume.
    """
    data, likelihood = as_data(data), likelihood or Trajectory()
    observations = () if isinstance(model, AbstractProblem) else as_observations(observation)
    problem, beliefs = (
        as_problem(model, initial, observations, data.start),
        parse_priors(priors or {}),
    )
    _check(likelihood, interval, sampler, beliefs, starts, steps, replicates)
    bounds, beliefs = (_of_estimated(each, estimate, problem) for each in (bounds or {}, beliefs))
    space = Space(estimate, problem.values, bounds, {n: p.support for n, p in beliefs.items()})
    setup, size = problem.setup(), len(space.labels)
    schedule = schedule_for(setup, data, likelihood.step)
    start_key, climb_key, draw_key, final_key = jax.random.split(key, 4)
    suited = likelihood.suited(setup, schedule, size)
    found: dict[str, Any] = {"converged": None, "interval": {}}
    values, draws, proposal = np.zeros(0), np.zeros((1, 0)), None
    if size:
        objective = Objective(Target(problem, space, suited, schedule), climb_key, checkpoint)
        longer = sampler is not None or interval == "profile"
        climb = _climb(
            objective, start_key, starts, steps, stage(progress, 0, 0.3 if longer else 0.8)
        )
        summit, later = curvature.finish(objective, climb.points[0]), stage(progress, 0.35, 1)
        if sampler is None:
            values, found = _maximum(objective, summit, interval, later)
            normals = host_generator(draw_key).normal(size=(_DRAWS, size))
            free, proposal = summit.z + normals @ summit.root(), -(normals**2).sum(axis=1) / 2
        else:
            values, found, free = _posterior(objective, summit, beliefs, sampler, draw_key, later)
        found["trace"], draws = climb.trace, np.asarray(space.natural(free), dtype=float)
        problem = problem.updated(space.selection.put(problem.values, values))
    final = suited if isinstance(suited, Trajectory) else likelihood
    filtering = evaluate(final, problem.setup(), schedule, final_key, replicates)
    require_possible(filtering, data, likelihood)
    if filtering.effective_size is not None and (least := np.min(filtering.effective_size)) < 5:
        row = data.rows[int(np.argmin(filtering.effective_size))]
        warn_accuracy(
            f"Only {least:.1f} particles carry the weight at {row}. Use more, or check that row."
        )
    fitted = Fitted(problem, space.selection, data, final, draws, proposal)
    r0 = float(r0_of(problem.setup(), problem.origin))
    spread = (
        central_interval(fitted.over_draws(r0_of, _DRAWS)) if size and np.isfinite(r0) else None
    )
    estimates = space.selection.split(values)
    return Fit(estimates, filtering=filtering, fitted=fitted, r0=r0, r0_interval=spread, **found)


def _of_estimated(
    settings: Mapping[str, Any], estimate: Sequence[str], problem: AbstractProblem
) -> dict[str, Any]:
    """`settings`, less those of values that exist but are held fixed in this fit."""
    fixed = set(problem.values) - {
        whole for whole, _, _ in Selection(estimate, problem.values).parts
    }
    return {name: value for name, value in settings.items() if split_name(name)[0] not in fixed}


def _check(
    likelihood: AbstractLikelihood,
    interval: str,
    sampler: NUTS | None,
    priors: Mapping[str, Any],
    *counts: int | None,
) -> None:
    if interval not in ("wald", "profile"):
        raise unknown("interval", interval, ("wald", "profile"))
    for name, count in zip(("starts", "steps", "replicates"), counts, strict=True):
        require_count(name, 1 if count is None else count)
    if sampler is not None and likelihood.stochastic:
        raise InputError("NUTS needs a smooth likelihood: use the trajectory or the Kalman one.")
    if priors and sampler is None:
        warn_accuracy(
            "Priors are used only by NUTS. This fit maximises the likelihood, within their range."
        )


def _climb(
    objective: Objective,
    key: PRNGKeyArray,
    starts: int | None,
    steps: int | None,
    progress: Progress | None,
) -> Ascent:
    target, noisy = objective.target, objective.stochastic
    first = target.space.start(target.problem.values)
    scatter = host_generator(key).normal(size=((starts or (4 if noisy else 8)) - 1, len(first)))
    points = np.vstack([first, first + (0.5 if noisy else 0.8) * scatter])
    values, gradients = objective(points)
    sound = np.isfinite(gradients).all(axis=1) & (values > IMPOSSIBLE_ROW / 2)
    unused = [
        name for name, g in zip(target.space.labels, gradients[sound].T, strict=True) if not g.any()
    ]
    if sound.any() and unused:
        hint = " Trajectory matching ignores the noise." * isinstance(target.likelihood, Trajectory)
        raise InputError(
            f"the likelihood does not depend on {', '.join(unused)}.{hint} Leave it out of "
            "estimate, or choose another method."
        )
    if noisy:
        warm = iterate_filters(objective, points, steps or 30, 0.35, stage(progress, 0, 0.5))
        best = warm.points[np.argsort(-objective.mean_likelihood(warm.points, 2))[:2]]
        climb = ascend(objective, best, steps or 24, 0.04, stage(progress, 0.5, 1))
        # Gradients can mislead, so where they lead has to beat where they began.
        ends = np.vstack([climb.points, best])
        later = np.pad(climb.trace, ((0, 0), (0, len(points) - len(best))), constant_values=np.nan)
        return Ascent(
            ends[np.argsort(-objective.mean_likelihood(ends))], np.vstack([warm.trace, later])
        )
    climb = ascend(objective, points, steps or 100, 0.15, progress)
    best = climb.points[np.argsort(-climb.trace.max(axis=0))[:3]]
    ends = sorted((polish(objective, z) for z in best), key=lambda end: -end[1])
    return Ascent(np.array([z for z, _ in ends]), climb.trace)


def _maximum(
    objective: Objective, summit: curvature.Maximum, interval: str, progress: Progress | None
) -> tuple[np.ndarray, dict[str, Any]]:
    space, profiles = objective.target.space, {}
    for message in (
        summit.identifiability_warnings(space.labels) if np.isfinite(summit.gain) else ()
    ):
        warn_accuracy(message)
    # On the unconstrained scale, this is within a thousandth of the range from one end.
    pinned = np.isfinite(space.high - space.low) & (np.abs(summit.z) > 7)
    for label in itertools.compress(space.labels, pinned):
        warn_accuracy(
            f"{label} ends on a bound, so the data may ask for more than it allows. Check the "
            "bounds, and the values that are held fixed, such as the size of the population."
        )
    if not summit.converged:
        warn_accuracy(
            "The fit did not converge. Try more steps or starts, or start nearer the data."
        )
    errors = np.sqrt(np.diag(summit.covariance()))
    limits = summit.z + _Z95 * np.outer([-1, 1], np.where(errors < 300, errors, np.inf))
    for index, label in enumerate(space.labels if interval == "profile" else ()):
        curve = profile(objective, summit, index)
        limits[:, index] = curve.interval
        points = np.where(np.arange(len(errors)) == index, curve.points[:, None], summit.z)
        profiles[label] = np.asarray(space.natural(points))[:, index], curve.log_likelihood
        if progress:
            progress((index + 1) / len(errors))
    found = {"converged": summit.converged, "profiles": profiles}
    found["interval"] = _by_name(space, np.asarray(space.natural(limits), dtype=float))
    return np.asarray(space.natural(summit.z), dtype=float), found


def _posterior(
    objective: Objective,
    summit: curvature.Maximum,
    priors: Mapping[str, Any],
    sampler: NUTS,
    key: PRNGKeyArray,
    progress: Progress | None,
) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    space = objective.target.space
    entries, endless = by_entry(priors, space.selection), ~np.isfinite(space.high - space.low)
    flat = [
        name
        for name, prior, wide in zip(space.labels, entries, endless, strict=True)
        if wide and prior is None
    ]
    if flat:
        warn_accuracy(
            f"{', '.join(flat)} has no prior, so it gets a flat one, which can be improper."
        )
    posterior, free = sample(objective, summit, entries, sampler, key, progress)
    if count := int(posterior.diverging.sum()):
        warn_accuracy(
            f"{count} of {posterior.diverging.size} draws diverged, so the posterior may be biased."
        )
    if not posterior.converged:
        warn_accuracy(
            "The chains did not converge: see R-hat and the effective size. Draw more, or add"
            " priors."
        )
    draws = np.asarray(space.natural(free), dtype=float)
    limits = _by_name(space, np.quantile(draws, [0.025, 0.975], axis=0))
    found = {"converged": posterior.converged, "interval": limits, "posterior": posterior}
    shuffled = host_generator(key).permutation(free)[:_DRAWS]
    return draws.mean(axis=0), found, shuffled


def _by_name(space: Space, limits: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.moveaxis(pair, 0, -1) for name, pair in space.selection.split(limits).items()}
