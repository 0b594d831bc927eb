"""Whether the priors can have produced the data, before anything is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.calibration.data.schedule import Observed, columns_of
from jaxepi.calibration.data.series import Data, as_data
from jaxepi.calibration.filters.evaluation import observed_problem
from jaxepi.calibration.filters.likelihood import AbstractLikelihood
from jaxepi.calibration.filters.trajectory import Trajectory
from jaxepi.calibration.fitting import prepare
from jaxepi.calibration.result import Fitted
from jaxepi.calibration.unknowns import Unknowns
from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import require_count
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.presenting import Drawn

from .predictive import predictive
from .priors import PriorLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

DRAWS = 500
_TRIES = 40
"""A prior is drawn from so many times over, and what lies outside the bounds is dropped."""
_LEAST_INSIDE = 0.5
"""A column's values rise and fall together, so a sound prior can leave many outside its band."""
_MOST_FAILED = 0.1


@dataclass(frozen=True, repr=False)
class PriorCheck(Drawn):
    """Data as the priors expect them, beside the real ones.

    Attributes:
        draws: name → its draws from the prior, within its bounds.
        samples: column → new observations, as draws × rows. They are NaN where the model failed.
        inside: column → the share of its values within their central 95% band.
        failed: the share of the draws at which the model could not be solved.
        data: the real ones.
    """

    draws: dict[str, np.ndarray]
    samples: dict[str, np.ndarray]
    inside: dict[str, float]
    failed: float
    data: Data


def check_priors(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    data: "Data | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray",
    observation: Observed | None,
    *,
    estimate: Sequence[str],
    priors: Mapping[str, PriorLike],
    key: PRNGKeyArray,
    likelihood: AbstractLikelihood | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    draws: int = DRAWS,
) -> PriorCheck:
    """Simulate data from the priors, and warn if the real ones lie mostly outside their band.

    Args:
        model: as in `fit`.
        initial: as in `fit`.
        data: the observations. Only their times enter the simulation.
        observation: as in `fit`.
        estimate: the values to draw. Each needs a prior, or two bounds.
        priors: as in `fit`.
        key: for the draws.
        likelihood: `Trajectory()` by default. A filter adds the model's own noise.
        bounds: as in `fit`.
        draws: how many to simulate.

    Returns:
        The draws, the data that they give, and how the real data lie among those.

    Example:
        ```python
        jaxepi.check_priors(
            model, initial, data, jaxepi.Poisson("I"),
            estimate=["recovery"], priors={"recovery": "log-normal(-1.5, 0.5)"}, key=key,
        )
        ```
    """
    require_count("draws", draws, 40)
    data = as_data(data)
    likelihood = likelihood or Trajectory()
    problem = observed_problem(model, initial, observation, data, varied=estimate)
    unknowns, _ = prepare(problem, data, likelihood, estimate, bounds, priors)
    require_priors(unknowns)
    selection = unknowns.space.selection
    points = _drawn(unknowns, draws, jax.random.fold_in(key, 1))
    found = predictive(Fitted(problem, selection, data, likelihood, points, None), key, unseen=True)
    columns = columns_of(problem.setup().observations, data)
    samples = dict(zip(columns, np.moveaxis(found.values, -1, 0), strict=True))
    inside = {name: _share_inside(samples[name], data, name) for name in columns}
    failed = float(np.isnan(found.values).any(axis=(1, 2)).mean())
    if failed > _MOST_FAILED:
        warn_accuracy(f"The model fails at {failed:.0%} of the priors' draws. Narrow the priors.")
    for name in (name for name, share in inside.items() if share < _LEAST_INSIDE):
        warn_accuracy(
            f"The priors do not expect the data: only {inside[name]:.0%} of the values of '{name}'"
            " lie within the 95% band of their predictions. Check their scales, and the values that"
            " are held fixed."
        )
    return PriorCheck(selection.split(points), samples, inside, failed, data)


def without_prior(unknowns: Unknowns) -> list[str]:
    """The unknowns that have neither a prior nor two bounds."""
    space = unknowns.space
    entries = zip(space.labels, unknowns.priors, np.asarray(space.high - space.low), strict=True)
    return [label for label, prior, width in entries if prior is None and not np.isfinite(width)]


def require_priors(unknowns: Unknowns) -> None:
    if lacking := without_prior(unknowns):
        raise InputError(
            f"{', '.join(lacking)} has no prior to draw from. Give it one, or two bounds."
        )


def bands(samples: np.ndarray) -> np.ndarray:
    """The usual quantiles at each row, over the draws that did not fail."""
    sound = samples[np.isfinite(samples).all(axis=1)]
    if not len(sound):
        return np.full((len(LEVELS), samples.shape[1]), np.nan)
    return np.quantile(sound, LEVELS, axis=0, method="inverted_cdf")


def _share_inside(samples: np.ndarray, data: Data, column: str) -> float:
    low, *_, high = bands(samples)
    least = data.series[column]
    most = np.fmax(least, data.upper_limits(column))
    known = ~np.isnan(least)
    return float(((most >= low) & (least <= high))[known].mean()) if known.any() else np.nan


def _drawn(unknowns: Unknowns, count: int, key: PRNGKeyArray) -> np.ndarray:
    space = unknowns.space
    points = np.zeros((count, len(space.labels)))
    ends = zip(np.asarray(space.low), np.asarray(space.high), strict=True)
    for at, (prior, (low, high)) in enumerate(zip(unknowns.priors, ends, strict=True)):
        own = jax.random.fold_in(key, at)
        if prior is None:
            points[:, at] = jax.random.uniform(own, (count,), minval=low, maxval=high)
            continue
        distribution: Any = prior.distribution()
        values = np.asarray(distribution.sample(own, (_TRIES * count,)))
        values = 1 / values if prior.reciprocal else values
        values = values[(low < values) & (values < high)]
        if len(values) < count:
            raise InputError(
                f"under {1 / _TRIES:.1%} of the prior of {space.labels[at]} lies within its bounds."
                " Move the prior, or widen them."
            )
        points[:, at] = values[:count]
    return points
