"""The likelihood of data around the solution without noise."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.rows import Row, expected, log_density, restart_totals, snapshots
from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.problem import Setup
from jaxepi.models.sde import SDE
from jaxepi.models.structure.exits import overdrawable
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.padding import scan_first
from jaxepi.simulation.engine.alarms import raised
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.past import set_aside
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.schemes.diffusion import treatment
from jaxepi.simulation.schemes.ode import Adaptive

from .delays import for_adaptive
from .likelihood import AbstractLikelihood, Pass, Samples

_FORWARD_UNKNOWNS = 16
"""Up to this many parameters, forward mode compiles and runs faster than reverse mode."""
_STIFF_STEPS = 2000
"""An explicit solver would need about this many steps between two rows."""


class Trajectory(AbstractLikelihood):
    """Trajectory matching, by an adaptive solve. It ignores the model's noise, and its drivers'.

    It is the quick start, and its intervals are too narrow wherever that noise matters. A model
    that switches or has random events has no one solution, and is refused.

    Attributes:
        stiff: use an implicit solver. A fit chooses it by itself where a delay needs it.
        forward: differentiate in forward mode, which compiles and runs faster for a few
            parameters. A fit chooses it by itself.
        rough: solve to six digits, rather than to nine. A sampler chooses it by itself.

    Example:
        ```python
        jaxepi.log_likelihood(model, initial, data, jaxepi.Poisson("I"), jaxepi.Trajectory())
        ```
    """

    name: ClassVar[str] = "trajectory"
    uses_noise: ClassVar[bool] = False
    skips_padding: ClassVar[bool] = True
    stiff: bool = eqx.field(default=False, static=True)
    forward: bool = eqx.field(default=False, static=True)
    rough: bool | None = eqx.field(default=None, static=True, kw_only=True)

    @property
    def forward_mode(self) -> bool:
        return self.forward

    def schedule(self, setup: Setup, data: Data) -> Schedule:
        return for_adaptive(setup, super().schedule(setup, data), data)

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        jumping = Dynamics(model, initial).named(lambda each: each.random and not each.smooth)
        if jumping:
            raise InputError(
                f"'{jumping[0]}' jumps at random, so the model has no one trajectory to match. "
                "Use the particle filter."
            )

    def suited(self, setup: Setup, schedule: Schedule, unknowns: int) -> "Trajectory":
        # A driver moves by its transition, so its speed does not bind the solver.
        components = schedule.dynamics(setup).components()
        paces = [each.pace() for _, each in components if not each.random]
        stiff = any(pace and pace.fastest * schedule.longest_step > _STIFF_STEPS for pace in paces)
        forward = unknowns <= _FORWARD_UNKNOWNS
        return dataclasses.replace(self, stiff=self.stiff or stiff, forward=forward)

    def for_report(self, suited: AbstractLikelihood) -> AbstractLikelihood:
        return suited

    def for_sampler(self) -> "Trajectory":
        # A sampler takes no differences of gradients, and its own error is far larger than this.
        return dataclasses.replace(self, rough=True)

    def _solve(self, dynamics: Dynamics, schedule: Schedule) -> State:
        """The full state at each row, or NaN if the solver fails."""
        if treatment(dynamics, None) == "carry":
            dynamics = dynamics.with_limit(overdrawable(dynamics), step=None)
        scheme = Adaptive.of(dynamics, stiff=self.stiff, forward=self.forward, rough=self.rough)
        process = Process.of(SDE.unprepared(dynamics), scheme, schedule.longest_step)

        def advance(y: State, inputs: tuple[Grid, Row]) -> tuple[State, State]:
            interval, row = inputs
            y = process.advance(restart_totals(dynamics, y, row), interval, process.solve)
            y = process.observed(interval.end, y)
            return y, set_aside(dynamics, y)[0]

        start = process.start(jnp.zeros(dynamics.draws))
        _, ys = scan_first(schedule.used, advance, start, (schedule.grid, schedule.rows))
        if schedule.used is None:
            return ys
        # A state of zeros could give the observations a NaN, which no mask keeps out of a gradient.
        last_real = jnp.minimum(jnp.arange(len(schedule.ends)), schedule.used - 1)
        return jax.tree.map(lambda x: x[last_real], ys)

    def run(self, setup: Setup, schedule: Schedule, key: PRNGKeyArray) -> Pass:
        return self._filter(setup, schedule)[0]

    def sample_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> Samples:
        run, ys = self._filter(setup, schedule)
        copies = jax.tree.map(lambda x: jnp.repeat(x[:, None], count, axis=1), ys)
        return Samples(run, predicted=copies, filtered=copies, smoothed=copies)

    def _filter(self, setup: Setup, schedule: Schedule) -> tuple[Pass, State]:
        """A pass, and the full state at each row."""
        self.check(setup.model, setup.initial)
        dynamics = schedule.dynamics(setup)
        ys = self._solve(dynamics, schedule)

        def at_row(t: Scalar, y: State, row: Row, real: Array) -> Pass:
            seen = snapshots(dynamics, t, y, row)
            shown = dynamics.report(t, y)
            return Pass(
                conditional=jnp.where(real, log_density(setup.observations, row, seen), 0),
                mean=shown,
                sd=jax.tree.map(jnp.zeros_like, shown),
                predicted=expected(setup.observations, seen),
                alarms={key: floats(each) for key, each in raised(dynamics, y).items()},
            )

        real = jnp.arange(len(schedule.ends)) < schedule.length
        return jax.vmap(at_row)(schedule.ends, ys, schedule.rows, real), ys
