"""Whether a filter's step matters to a fit, by its log-likelihood at half of that step."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.data.series import Data
from jaxepi.errors import warn_accuracy
from jaxepi.models.problem import Setup
from jaxepi.numerics.accelerator import is_accelerated

from .evaluation import Filtering
from .kalman import KalmanFilter
from .likelihood import AbstractLikelihood
from .particle import ParticleFilter

_NOTICEABLE = 2.0
"""A fall of this much is what puts a value outside its 95% interval."""
_CERTAIN = 3.0
"""In standard errors of the difference between two particle filters."""


def for_any_step(schedule: Schedule) -> Schedule:
    """`schedule`, whose program also serves a shorter step. A GPU would wait at each step."""
    if is_accelerated():
        return schedule
    return dataclasses.replace(schedule, grid=schedule.grid.divided(jnp.int32(1)))


def at_half_step(
    likelihood: AbstractLikelihood, setup: Setup, schedule: Schedule, data: Data
) -> Schedule | None:
    """The schedule with twice the steps, unless `likelihood` has no step that could bias it."""
    if not isinstance(likelihood, KalmanFilter | ParticleFilter):
        return None
    if likelihood.process(schedule.dynamics(setup)).scheme.is_exact:
        return None
    halved = dataclasses.replace(likelihood, step=float(schedule.grid.longest_step) / 2)
    finer = halved.schedule(setup, data)
    return for_any_step(dataclasses.replace(finer, longest_step=schedule.longest_step))


def step_change(likelihood: AbstractLikelihood, found: Filtering, halved: Filtering) -> float:
    """The change in the log-likelihood at half the step, with a warning if it matters."""
    change = float(halved.log_likelihood) - float(found.log_likelihood)
    error = np.hypot(found.log_likelihood_error, halved.log_likelihood_error)
    # A single particle filter has an error of NaN, and so is never certain.
    if abs(change) > _NOTICEABLE + _CERTAIN * error:
        warn_accuracy(
            f"The filter's step biases the estimates: at half of {likelihood.step:g}, their"
            f" log-likelihood changes by {change:.3g}. They suit the model as it is stepped, so"
            " forecasts at that step hold. For the values of the equation itself, shorten the step."
        )
    return change
