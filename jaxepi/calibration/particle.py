"""A bootstrap particle filter on the ensemble engine, with gradients."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..errors import InputError
from ..models.dynamics import Dynamics
from ..models.flows import State
from ..models.layout import SCORE
from ..models.parameters import Setup
from ..numerics.arrays import (
    Scalar,
    Tree,
    floats,
    frozen,
    is_traced,
    require_count,
    require_positive,
)
from ..numerics.padding import scan_first
from ..simulation.alarms import raised
from ..simulation.counts.names import is_whole
from ..simulation.draws import Draws
from ..simulation.grid import Grid
from ..simulation.memory import require_room
from ..simulation.paths import advance_paths, start_paths
from ..simulation.process import Process
from ..simulation.resampling import resample
from ..simulation.schemes.choice import scheme_for
from ..simulation.schemes.diffusion import Diffusion
from .likelihood import AbstractLikelihood, Pass, Samples
from .rows import Observations, Row, expected, log_density, restart_paths, snapshots
from .schedule import Schedule
from .smoothing import ancestors

_IMPOSSIBLE = -1e30
_COPIES = 8
"""Stepping and resampling hold about this many copies of the particles."""


def log_weight(
    dynamics: Dynamics, observations: Observations, y: State, t: Scalar, row: Row
) -> Scalar:
    """One particle's log density. Zero weight is a finite number, which keeps gradients finite."""
    density = log_density(observations, row, snapshots(dynamics, t, y, row))
    return jnp.where(
        (density > _IMPOSSIBLE) & jnp.isfinite(dynamics.pack(y)).all(), density, _IMPOSSIBLE
    )


def weigh(
    dynamics: Dynamics, observations: Observations, particles: State, t: Scalar, row: Row
) -> tuple[Array, Array]:
    """Each particle's log weight, and its expected observations. Particles are on the last axis."""

    def one(y: State) -> tuple[Scalar, Array]:
        means = expected(observations, snapshots(dynamics, t, y, row))
        return log_weight(dynamics, observations, y, t, row), means

    return jax.vmap(one, -1, -1)(particles)


def survivors(log_weights: Array) -> tuple[Array, Array]:
    """The weights to resample by, and whether all were zero. They are then made equal."""
    lost = (log_weights <= _IMPOSSIBLE).all()
    return jnp.where(lost, 0, log_weights), lost


class ParticleFilter(AbstractLikelihood):
    """The likelihood of the stochastic model, as discretised by `solver` at `step`.

    Gradients pass through the solver, and through resampling by weights that are 1 in value but
    keep their derivative (MOP-α: Tan, Hooker and Ionides, 2024). The same weights carry
    the derivative of the chance of each switch and random event, and of all that whole counts draw.

    Attributes:
        particles: how many.
        step: the longest step.
        discount: the α by which those derivatives fade at each row. With 1 the gradient is
            consistent; below 1 it is less noisy and slightly biased.
        solver, negative: as in `simulate`.

    Example:
        ```python
        jaxepi.ParticleFilter(particles=1000, step=0.1, solver="multinomial")
        ```
    """

    name: ClassVar[str] = "particle"
    stochastic: ClassVar[bool] = True
    skips_padding: ClassVar[bool] = True
    particles: int = eqx.field(static=True)
    step: float = eqx.field(static=True)
    discount: float = eqx.field(default=0.97, static=True, kw_only=True)
    solver: str = eqx.field(default="euler", static=True, kw_only=True)
    negative: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("particles", self.particles, 2)
        require_positive("step", self.step)
        if not 0 <= self.discount <= 1:
            raise InputError(f"discount is {self.discount:g}. Give a number from 0 to 1.")

    def check_run(self, setup: Setup, schedule: Schedule) -> None:
        if self.whole and not is_traced(schedule):
            dynamics = schedule.dynamics(setup)
            _, scheme = scheme_for(dynamics, self.solver, self.negative)
            scheme.require_feasible(dynamics, float(np.asarray(schedule.ends)[-1]), self.particles)

    def suited(self, setup: Setup, schedule: Schedule, unknowns: int) -> "ParticleFilter":
        # An optimiser averages over many filters, so each can be smaller.
        return dataclasses.replace(
            self, particles=max(min(self.particles, 1000), self.particles // 4)
        )

    def differentiable(self, setup: Setup) -> bool:
        dynamics = Dynamics(setup.model, setup.initial)
        return self.whole or Diffusion.obstacle_to_gradient(dynamics) is None

    @property
    def whole(self) -> bool:
        """Whether its particles are whole counts."""
        return is_whole(self.solver)

    def process(self, dynamics: Dynamics) -> Process:
        return Process.of(*scheme_for(dynamics, self.solver, self.negative), self.step)

    def run(self, setup: Setup, schedule: Schedule, key: PRNGKeyArray) -> Pass:
        return self.watch(setup, schedule, key)[0]

    def sample_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> Samples:
        run_key, pick_key = jax.random.split(key)
        # Resampling leaves relatives side by side, so the picks are spread evenly.
        spots = (jnp.arange(float(count)) + jax.random.uniform(pick_key)) * self.particles / count
        picks = spots.astype(jnp.int32)

        def picked(y: State) -> State:
            return jax.tree.map(lambda x: jnp.moveaxis(x[..., picks], -1, 0), y)

        def keep(before: State, y: State, parents: Array) -> tuple[State, State, State, Array]:
            return picked(before), picked(y), y, parents

        run, kept = self.watch(setup, schedule, run_key, keep)
        assert kept is not None
        predicted, filtered, particles, parents = kept
        smoothed = ancestors(particles, parents, picks, schedule.length)
        return Samples(run, predicted, filtered, smoothed)

    def watch(
        self,
        setup: Setup,
        schedule: Schedule,
        key: PRNGKeyArray,
        keep: Callable[[State, State, Array], Tree] | None = None,
    ) -> tuple[Pass, Tree | None]:
        """A pass, and what `keep` makes of the particles before each row, of those resampled
        after it, and of their parents' places."""
        process = self.process(schedule.dynamics(setup))
        dynamics = process.dynamics
        size = dynamics.layout.size
        require_room({"Use fewer particles.": _COPIES * self.particles * (size + 1)})
        noise_key, resampling_key = jax.random.split(key)
        draws = Draws(noise_key, process.sde)
        numbers = jnp.arange(self.particles, dtype=jnp.int32)

        def assimilate(
            carry: tuple[State, Array], inputs: tuple[Grid, Row, Scalar]
        ) -> tuple[tuple[State, Array], tuple[Pass, Tree | None]]:
            y, carried = carry
            interval, row, uniform = inputs
            y = restart_paths(dynamics, y, row)
            y = process.kept(advance_paths(process, y, interval, draws, numbers))
            seen = process.read(y)
            density, means = weigh(dynamics, setup.observations, seen, interval.end, row)
            density, lost = survivors(density)
            carried = self.discount * carried
            if SCORE.key in y:
                carried = carried + y[SCORE.key][0]
                y = y | {SCORE.key: jnp.zeros_like(y[SCORE.key])}
            alarms = {key: floats(each).mean() for key, each in raised(dynamics, y).items()}
            weights = density + carried
            (y, parents), following, growth = resample((y, numbers), weights, uniform)
            shown = jax.vmap(lambda y: dynamics.report(interval.end, y), -1, -1)(y)
            summary = Pass(
                conditional=jnp.where(lost, -jnp.inf, growth - carried.mean()),
                mean={name: value.mean(axis=-1) for name, value in shown.items()},
                sd={name: value.std(axis=-1) for name, value in frozen(shown).items()},
                predicted=jnp.nanmean(means, axis=-1),
                effective_size=jnp.where(lost, 0, 1 / jnp.sum(jax.nn.softmax(weights) ** 2)),
                alarms=alarms,
            )
            kept = None if keep is None else keep(seen, process.read(y), parents)
            return (y, following), (summary, kept)

        uniforms = jax.random.uniform(resampling_key, schedule.ends.shape)
        start = start_paths(process, draws, numbers), jnp.zeros(self.particles)
        inputs = schedule.grid, schedule.rows, uniforms
        return scan_first(schedule.used, assimilate, start, inputs, recompute=True)[1]
