"""An extended Kalman filter: the smooth, cheap approximation to the particle likelihood."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.rows import Row, expected, restart_paths, snapshots
from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.problem import Setup
from jaxepi.models.stage_names import stage_sums, stages_of
from jaxepi.models.structure.size import require_dense
from jaxepi.numerics.arrays import Scalar, floats, require_positive, safe_sqrt
from jaxepi.numerics.kernels.mapping import one_path
from jaxepi.numerics.padding import scan_first
from jaxepi.simulation.engine.alarms import raised
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.paths import advance_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.random.draws import Draws
from jaxepi.simulation.schemes.choice import scheme_for

from .delays import at_fixed_steps
from .gaussian import Gaussian, Linearised, Update, update
from .likelihood import AbstractLikelihood, Pass, Samples
from .smoothing import draw_from, smoothed_laws

_MOST_STORED = 64
_FEWEST_STORED = 20
"""A delay's stored past is part of the covariance, so it has this many numbers over all the groups,
and at least this many in each."""


class _History(NamedTuple):
    """What a smoother needs of each row."""

    predicted: Gaussian
    filtered: Gaussian
    updates: list[Update]


class KalmanFilter(AbstractLikelihood):
    """The model's Euler steps and its observations, linearised along the filtered mean.

    It is exact for a linear Gaussian model as discretised. Counts are treated as normal, with
    their own variance, so it is poor while counts or compartments are small. It takes smooth
    drivers, curves and events at given times, and refuses any other jump.

    Attributes:
        step: the longest step.
        negative: as in `simulate`, for the mean.

    Example:
        ```python
        method = jaxepi.KalmanFilter(step=0.1)
        jaxepi.log_likelihood(model, initial, data, jaxepi.Poisson("I"), method)
        ```
    """

    name: ClassVar[str] = "kalman"
    # Under its own name, checkpoints hold likelihoods from before its means were kept above zero.
    recorded_as: ClassVar[str] = "KalmanFilter, above zero"
    skips_padding: ClassVar[bool] = True
    step: float = eqx.field(static=True)
    negative: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("step", self.step)

    def schedule(self, setup: Setup, data: Data) -> Schedule:
        groups = Dynamics(setup.model, setup.initial).groups
        most = max(_MOST_STORED // groups, _FEWEST_STORED)
        return at_fixed_steps(setup, super().schedule(setup, data), smooth=True, most=most)

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        dynamics = Dynamics(model, initial)
        require_dense(
            dynamics, "a Kalman filter", "Use the trajectory likelihood, or merge groups."
        )
        if jumping := dynamics.named(lambda each: not each.smooth):
            raise InputError(
                f"a Kalman filter cannot linearise this model: '{jumping[0]}' jumps at times that"
                " are not known beforehand. Use the particle filter."
            )

    def process(self, dynamics: Dynamics) -> Process:
        return Linearised(dynamics, self.step, self.negative).process

    def run(self, setup: Setup, schedule: Schedule, key: PRNGKeyArray) -> Pass:
        return self._filter(setup, schedule, transitions=False)[0]

    def _filter(self, setup: Setup, schedule: Schedule, transitions: bool) -> tuple[Pass, _History]:
        self.check(setup.model, setup.initial)
        dynamics = schedule.dynamics(setup)
        linearised = Linearised(dynamics, self.step, self.negative)
        identity = jnp.eye(dynamics.layout.size) if transitions else None

        def assimilate(
            gaussian: Gaussian, inputs: tuple[Grid, Row]
        ) -> tuple[Gaussian, tuple[Pass, _History]]:
            interval, row = inputs
            t = interval.end
            predicted = linearised.advance(gaussian._replace(transition=identity), interval, row)
            seen, deficit = linearised.read(predicted)
            prior = dynamics.layout.unpack(seen.mean)
            gaussian, conditional, updates = update(dynamics, setup.observations, seen, t, row)
            gaussian = linearised.above_zero(seen, gaussian)
            gaussian = gaussian._replace(mean=linearised.kept(gaussian.mean - deficit))
            mean, sd = _reported(dynamics, gaussian, t)
            summary = Pass(
                conditional=conditional,
                mean=mean,
                sd=sd,
                predicted=expected(setup.observations, snapshots(dynamics, t, prior, row)),
                alarms={key: floats(each) for key, each in raised(dynamics, prior).items()},
            )
            return gaussian, (summary, _History(predicted, gaussian, updates))

        inputs = schedule.grid, schedule.rows
        return one_path(
            lambda start: scan_first(schedule.used, assimilate, start, inputs)[1],
            linearised.start(),
        )

    def sample_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> Samples:
        """Normal draws up to the last value. From there, they go on as paths of the model."""
        run, (predicted, filtered, updates) = self._filter(setup, schedule, transitions=True)
        assert predicted.transition is not None
        smoothed = smoothed_laws(filtered, predicted.transition, updates)
        dynamics = schedule.dynamics(setup)
        process = Process.of(*scheme_for(dynamics, "euler", self.negative), self.step)
        state_key, path_key = jax.random.split(key)
        normals = jax.random.normal(state_key, (len(schedule.ends), count, dynamics.layout.size))

        def draws(gaussians: Gaussian) -> State:
            return process.read(dynamics.layout.unpack(jax.vmap(draw_from)(gaussians, normals)))

        onward = process.read(_continued(process, schedule, draws(filtered), path_key))
        return Samples(run, draws(predicted), onward, draws(smoothed))


def _continued(process: Process, schedule: Schedule, states: State, key: PRNGKeyArray) -> State:
    """`states`, by row and draw, in which those after the last value are simulated from it."""
    states = jax.tree.map(lambda x: jnp.moveaxis(x, 1, -1), states)
    first = jax.tree.map(lambda x: x[0], states)
    numbers = jnp.arange(jax.tree.leaves(first)[0].shape[-1], dtype=jnp.int32)
    draws = Draws(key, process.sde)
    present = ~jnp.isnan(schedule.rows.values).all(axis=1)
    beyond = jnp.cumsum(present[::-1])[::-1] == 0

    def next_row(y: State, inputs: tuple[Grid, Row, Array, State]) -> tuple[State, State]:
        interval, row, is_beyond, drawn = inputs

        def simulated() -> State:
            restarted = restart_paths(process.dynamics, y, row)
            return process.kept(advance_paths(process, restarted, interval, draws, numbers))

        y = jax.lax.cond(is_beyond, simulated, lambda: drawn)
        return y, y

    inputs = schedule.grid, schedule.rows, beyond, states
    paths = scan_first(schedule.used, next_row, first, inputs)[1]
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), paths)


def _reported(dynamics: Dynamics, gaussian: Gaussian, t: Scalar) -> tuple[State, State]:
    """The means and sds that results show. A driver's are those of its linearised value."""
    layout = dynamics.layout
    mean = layout.unpack(gaussian.mean)
    sd = layout.unpack(safe_sqrt(jnp.diagonal(gaussian.covariance)))
    # Each reported entry is a function of one entry of the state, or else a sum of stages.
    shown, spread = jax.jvp(lambda y: dynamics.report(t, y), (mean,), (sd,))
    for name in stage_sums(mean):
        entries = np.flatnonzero(layout.mask(stages_of(name, mean))).reshape(-1, dynamics.groups)
        spread[name] = safe_sqrt(gaussian.covariance[entries[:, None], entries].sum(axis=(0, 1)))
    return shown, jax.tree.map(jnp.abs, spread)
