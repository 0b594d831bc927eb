"""What a fit found."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.reproduction import reproduction_of
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Time, floats
from jaxepi.numerics.programs.compiling import jit
from jaxepi.presenting import Drawn

from .data.revisions import newest_shares
from .data.schedule import columns_of
from .data.series import Data
from .filters.evaluation import Filtering
from .filters.likelihood import AbstractLikelihood
from .posterior.base import Posterior


@dataclass(frozen=True)
class Fitted:
    """A problem at its fitted values, with draws that stand for their uncertainty.

    Attributes:
        draws: draws × the entries of `selection`: from the posterior, or else normal on the
            unconstrained scale around the maximum.
        proposal: the log density of each normal draw over that of any prior, by which it can
            be reweighted.
    """

    problem: AbstractProblem
    selection: Selection
    data: Data
    likelihood: AbstractLikelihood
    draws: np.ndarray
    proposal: np.ndarray | None

    def complete(self) -> dict[str, np.ndarray]:
        """For each column whose newest rows are incomplete, their shares, newest first."""
        observations = self.problem.setup().observations
        pairs = zip(observations, columns_of(observations, self.data), strict=True)
        return {name: newest_shares(x.complete, name, self.data) for x, name in pairs if x.complete}

    def over_draws(self, function: Callable[[Setup, Time], Array], count: int = 400) -> np.ndarray:
        """`function(setup, start)` at up to `count` of the draws."""
        return np.asarray(_map(function, self.problem, self.selection, floats(self.draws[:count])))


@jit
def _map(
    function: Callable[[Setup, Time], Array],
    problem: AbstractProblem,
    selection: Selection,
    draws: Array,
) -> Array:
    def one(x: Array) -> Array:
        return function(problem.build(selection.put(problem.values, x)), problem.origin)

    return jax.lax.map(one, draws)


def r0_of(setup: Setup, start: Time) -> Array:
    return reproduction_of(Dynamics(setup.model, setup.initial, start)).value


def central_interval(samples: np.ndarray) -> tuple[float, float] | None:
    """The 95% interval of the samples, unless more than a few of them do not exist."""
    finite = samples[np.isfinite(samples)]
    if len(finite) < max(0.975 * len(samples), 2):
        return None
    low, high = np.quantile(finite, [0.025, 0.975])
    return float(low), float(high)


@dataclass(frozen=True, repr=False)
class Fit(Drawn):
    """Estimates, their uncertainty and diagnostics.

    Attributes:
        estimate: name → the maximum-likelihood value, or the posterior mean.
        interval: name → 95% limits, on a last axis of two. An open end is a bound, or infinite.
        converged: `None` if nothing was estimated.
        filtering: the likelihood at the estimate, from fresh random numbers.
        fitted: what a forecast needs of it.
        r0: at the estimate; NaN if the model has none.
        r0_interval: its 95% limits.
        trace: the log-likelihood of each start at each step of the optimiser.
        profiles: label → the values tried, and the profile log-likelihood at them.
        posterior: the draws, if there was a sampler.
        unknowns: how many numbers were free to vary.
        held_by_priors: how many of those, in effect, the penalties settled and not the data.
        step_change: by how much a filter's log-likelihood at the estimate changes at half its
            step. It is `None` for a method whose step has no bias, and after a `warm_start`.

    Example:
        ```python
        print(fitted.estimate["recovery"], fitted.aic)
        jaxepi.reproduction_number(fitted.model)
        ```
    """

    estimate: dict[str, np.ndarray]
    interval: dict[str, np.ndarray]
    converged: bool | None
    filtering: Filtering
    fitted: Fitted
    r0: float
    r0_interval: tuple[float, float] | None
    trace: np.ndarray | None = None
    profiles: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    posterior: Posterior | None = None
    unknowns: int = 0
    held_by_priors: float = 0.0
    step_change: float | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion at the estimate. Lower is better."""
        return 2 * (self.unknowns - self.held_by_priors) - 2 * self.log_likelihood

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimate."""
        return float(self.filtering.log_likelihood)

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo standard error, which is zero unless a particle filter gave it."""
        return float(self.filtering.log_likelihood_error)

    @property
    def model(self) -> AbstractModel:
        """The model at the estimate."""
        return self.fitted.problem.setup().model

    @property
    def initial(self) -> State:
        """The initial state at the estimate."""
        return self.fitted.problem.setup().initial
