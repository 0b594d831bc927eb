"""From the top of a likelihood to estimates with Wald, profile or posterior intervals."""

import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import warn_accuracy
from jaxepi.numerics.arrays import host_generator
from jaxepi.numerics.loops import Progress

from .optimise.curvature import Maximum
from .optimise.objective import Objective
from .optimise.profile import profile
from .optimise.space import Space
from .posterior.base import AbstractSampler, Chains, Density, Posterior, summarised

DRAWS = 1000
"""How many parameter draws stand for a fit's uncertainty."""
Z95 = 1.959963984540054
_ON_BOUND = 7
"""On the unconstrained scale, this is within a thousandth of the range from one end."""
_NUDGE = 0.01
_UNBOUNDED = 300
"""A larger standard error would overflow on its way back from a logarithm."""


@dataclass(frozen=True)
class Inference:
    """The estimated `values` as one vector. The other fields are as in `Fit` and `Fitted`."""

    values: np.ndarray
    draws: np.ndarray
    interval: dict[str, np.ndarray]
    converged: bool | None
    proposal: np.ndarray | None = None
    profiles: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    posterior: Posterior | None = None
    held_by_priors: float = 0.0


NOTHING_ESTIMATED = Inference(np.zeros(0), np.zeros((1, 0)), interval={}, converged=None)


def from_maximum(
    objective: Objective,
    top: Maximum,
    profiled: Iterable[int],
    key: PRNGKeyArray,
    progress: Progress | None = None,
) -> Inference:
    """Wald intervals, but for the coordinates that are `profiled`."""
    space = objective.target.space
    _warn_about(top, space, [place for each in objective.penalty.ratios for place in each])
    errors = np.sqrt(np.diag(top.covariance()))
    limits = top.z + Z95 * np.outer([-1, 1], np.where(errors < _UNBOUNDED, errors, np.inf))
    profiles = {}
    for index in map(int, profiled):
        curve = profile(objective, top, index)
        limits[:, index] = curve.interval
        profiles[space.labels[index]] = curve.on_natural_scale(space, top.z, index)
        if progress:
            progress((index + 1) / len(errors))
    normals = host_generator(key).normal(size=(DRAWS, len(errors)))
    draws = top.z + normals @ top.root()
    penalty = objective.penalty
    prior = dataclasses.replace(penalty, as_density=any(penalty.priors)).at(draws)[0]
    return Inference(
        values=_natural(space, top.z),
        draws=_natural(space, draws),
        interval=_by_name(space, _natural(space, limits)),
        converged=top.converged,
        proposal=-(normals**2).sum(axis=1) / 2 - prior,
        profiles=profiles,
        held_by_priors=_held_by_priors(objective, top),
    )


def _held_by_priors(objective: Objective, top: Maximum) -> float:
    """How many of the unknowns, in effect, the priors settle: their share of the information."""
    priors = dataclasses.replace(objective.penalty, ratios=())
    nudges = _NUDGE * np.eye(len(top.z))
    above, below = (priors.at(top.z + sign * nudges)[1] for sign in (1, -1))
    shares = np.diag(below - above) / (2 * _NUDGE) * np.diag(top.covariance())
    return float(np.nan_to_num(shares).clip(0, 1).sum())


def _warn_about(top: Maximum, space: Space, tied: list[int]) -> None:
    # The weights of a network are never determined one by one, and nobody needs them to be.
    judged = np.isfinite(top.gain) & ~np.isin(range(len(top.z)), space.weights or ())
    if flat := ", ".join(itertools.compress(space.labels, judged & top.flat())):
        warn_accuracy(
            f"The data say little about {flat}: the likelihood is flat there, or rises towards a "
            "bound. Fix such values, or ask for a profile."
        )
    if collinear := ", ".join(itertools.compress(space.labels, judged & top.collinear(tied))):
        others = "" if ", " in collinear else " from the other values"
        warn_accuracy(
            f"The data cannot tell {collinear} apart{others}: they trade off along a ridge, and "
            "their Wald intervals are not reliable. Fix one, or ask for a profile."
        )
    near = np.isfinite(space.high - space.low) & (np.abs(top.z) > _ON_BOUND)
    # A small share within [0, 1] is near a bound too, but the likelihood has a peak there.
    pinned = near & (top.flat() | (not top.converged))
    for label in itertools.compress(space.labels, pinned):
        warn_accuracy(
            f"{label} ends on a bound, so the data may ask for more than it allows. Check the "
            "bounds, and the values that are held fixed, such as the size of the population."
        )
    if top.stalled:
        warn_accuracy(
            "The fit stopped just short of its maximum, where the likelihood may have a kink. The "
            "estimates are within a third of a standard error of it, but their intervals are rough."
        )
    if not top.converged:
        warn_accuracy(
            "The fit did not converge. Try more steps or starts, or start nearer the data."
        )


def from_posterior(
    objective: Objective,
    top: Maximum,
    density: Density,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    progress: Progress | None,
) -> Inference:
    warn_of_flat_priors(density)
    chains = sampler.run(density, objective, top, key, progress)
    return from_chains(chains, objective.target.space, sampler, key)


def warn_of_flat_priors(density: Density) -> None:
    space = density.target.space
    endless = ~np.isfinite(np.asarray(space.high - space.low))
    endless[[place for places in density.ratios for place in places]] = False
    flat = [
        name
        for name, prior, wide in zip(space.labels, density.priors, endless, strict=True)
        if wide and prior is None
    ]
    if flat:
        warn_accuracy(
            f"{', '.join(flat)} has no prior, so it gets a flat one, which can be improper."
        )


def from_chains(
    chains: Chains, space: Space, sampler: AbstractSampler, key: PRNGKeyArray
) -> Inference:
    posterior = summarised(chains, space)
    free = chains.z.reshape(-1, len(space.labels))
    if count := int(posterior.diverging.sum()):
        warn_accuracy(
            f"{count} of {posterior.diverging.size} draws diverged, so the posterior may be biased."
        )
    if not posterior.converged:
        particles = ", use more particles," if sampler.stochastic else ","
        warn_accuracy(
            "The chains did not converge: see R-hat and the effective size. Draw more"
            f"{particles} or add priors."
        )
    draws = _natural(space, free)
    return Inference(
        values=draws.mean(axis=0),
        draws=_natural(space, host_generator(key).permutation(free)[:DRAWS]),
        interval=_by_name(space, np.quantile(draws, [0.025, 0.975], axis=0)),
        converged=posterior.converged,
        posterior=posterior,
    )


def _natural(space: Space, z: np.ndarray) -> np.ndarray:
    return np.asarray(space.natural(z), dtype=float)


def _by_name(space: Space, limits: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.moveaxis(pair, 0, -1) for name, pair in space.selection.split(limits).items()}
