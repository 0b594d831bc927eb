"""`jaxepi doctor` on a GPU: the kernel against XLA, on one job of each kind."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.evaluation import log_likelihood
from jaxepi.calibration.filters.kalman import KalmanFilter
from jaxepi.calibration.observations.base import Poisson
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.components.ou import LogOrnsteinUhlenbeck
from jaxepi.models.components.timed_event import TimedEvent
from jaxepi.models.delays.kernels import GammaDelay
from jaxepi.models.families import DelayedSIRS, MultigroupSIRS
from jaxepi.models.noise import OnFlow
from jaxepi.numerics.arrays import epsilon
from jaxepi.numerics.kernels.choice import engine
from jaxepi.simulation.ensemble.simulate import simulate
from jaxepi.simulation.ensemble.sweeps import sweep

_RATES = 20.0, 0.002, 0.05, 0.05, 0.05, 0.25, 0.1
_INITIAL = {"S": [300, 200], "I": [10, 20]}
_TIMES = 0, 2, 5
_PATHS = 1000
"""No multiple of a warp, so that some threads have no path."""
_OTHER_COUNTS = 0.01
"""The share of paths on which rounding may change a count, after which they differ."""


@dataclass(frozen=True)
class Comparison:
    """One job on both engines.

    Attributes:
        difference: the largest relative one or, for whole counts, the share of paths that differ.
        error: why the kernel did not run.
    """

    job: str
    difference: float | None
    ok: bool
    error: str | None = None


def _simulated(model: AbstractModel, solver: str) -> Array:
    found = simulate(
        model,
        _INITIAL,
        _TIMES,
        paths=_PATHS,
        step=0.1,
        key=jax.random.key(0),
        solver=solver,
        quantiles=(),
        keep_paths=True,
        step_error=False,
    )
    assert found.paths is not None
    return found.paths["I"]


def _plain(noisy: bool = True) -> MultigroupSIRS:
    return MultigroupSIRS(*_RATES, noise=OnFlow({"infection": 0.1}) if noisy else None)


def _with_everything() -> AbstractModel:
    model = DelayedSIRS(*_RATES, delay=GammaDelay(2, 1.0), noise=OnFlow({"infection": 0.1}))
    return model.with_components(
        recovery=LogOrnsteinUhlenbeck(median=0.25, reversion=1.0, sigma=0.2),  # pyright: ignore[reportCallIssue]
        campaign=TimedEvent(at=1.25, source="S", target="R", share=0.2),
    )


def _gradient(function: Callable[[AbstractModel], Array]) -> Array:
    slopes = eqx.filter_jit(eqx.filter_grad(function))(_plain())
    return np.concatenate([np.ravel(each) for each in jax.tree.leaves(slopes)])  # pyright: ignore[reportReturnType]


def _swept() -> Array:
    options = {"paths": 100, "step": 0.1, "key": jax.random.key(0), "step_error": False}
    return sweep(_plain(), _INITIAL, _TIMES, {"recovery": [0.2, 0.3, 0.4]}, **options).mean["I"]


def _filtered(model: AbstractModel) -> Array:
    data = Data(_TIMES[1:], {"ill": [80, 200]})
    return log_likelihood(model, _INITIAL, data, Poisson("I"), KalmanFilter(0.1)).log_likelihood


_JOBS: dict[str, Callable[[], Array]] = {
    "a driver, an event and a delay": lambda: _simulated(_with_everything(), "euler"),
    "a gradient": lambda: _gradient(lambda model: _simulated(model, "euler").mean()),
    "a sweep": _swept,
    "a Kalman filter's gradient": lambda: _gradient(_filtered),
    "multinomial": lambda: _simulated(_plain(), "multinomial"),
    "gillespie": lambda: _simulated(_plain(noisy=False), "gillespie"),
}
_WHOLE = "multinomial", "gillespie"


def _compare(job: str) -> Comparison:
    with engine("xla"):
        expected = np.asarray(_JOBS[job]())
    try:
        with engine("kernel"):
            found = np.asarray(_JOBS[job]())
    except (jax.errors.JaxRuntimeError, InputError) as error:
        return Comparison(job, None, ok=False, error=str(error).splitlines()[0])
    if job in _WHOLE:
        difference = float((found != expected).any(axis=(1, 2)).mean())
        return Comparison(job, difference, ok=difference <= _OTHER_COUNTS)
    difference = float(np.abs(found - expected).max() / np.abs(expected).max())
    # Normal variates are made in float32, whose last bit the two engines may round differently.
    allowed = max(1e-5, 1000 * epsilon())
    return Comparison(job, difference, ok=difference <= allowed)


def compare_engines() -> list[Comparison]:
    """Run each job on both engines, on the default device."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return [_compare(job) for job in _JOBS]
